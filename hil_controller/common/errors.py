"""The two ways in which a command fails."""


class InputError(ValueError):
    """Bad usage or input: exit status 2. The message names the file, the place and the cause."""


class RunError(RuntimeError):
    """A run that could not do its job: exit status 1."""
