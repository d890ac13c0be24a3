"""The summary Z of a subject's past. Start at summariser.py."""
