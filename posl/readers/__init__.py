"""From files and tables, as people have them, to observations in time order."""
