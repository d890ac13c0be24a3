"""The demo: a simulated ward, streamed through the whole pipeline and scored as it goes."""
