"""The error that is the user's to mend."""


class PoslError(Exception):
    """Input, settings or surroundings are unfit. The message names the cause, so no traceback is shown."""
