"""What tables and clinical formats share: files, the options and the result, and the names and codes of signals."""
