"""The paper's simulation studies, which `posl simulate` runs."""
