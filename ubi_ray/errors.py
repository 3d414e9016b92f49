"""The two ways in which a command can fail."""


class InputError(ValueError):
    """The input or the options are wrong. The message says how to fix them. Exit status 2."""


class RunError(RuntimeError):
    """The input was fine but the run could not finish. Exit status 1."""
