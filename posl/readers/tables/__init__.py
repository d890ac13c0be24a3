"""Tables, wide or long, in any container: a grid of cells goes in, and readings come out. Start at reader.py."""
