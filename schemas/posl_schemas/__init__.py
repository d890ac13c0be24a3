"""Records and settings: what crosses the boundary of the program."""
