"""The two errors that the command prints without a traceback."""


class InputError(Exception):
    """Bad usage or input, which the user can fix. The command exits with status 2."""


class Failure(Exception):
    """The input was valid, but the work could not be done. The command exits with status 1."""
