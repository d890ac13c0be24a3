"""Event time: from a subject's samples to its steps, by the rules of `docs/time.md`."""
