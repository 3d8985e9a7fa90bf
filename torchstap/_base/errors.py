"""The errors that a user is meant to read. The command line prints them without a traceback."""


class TorchstapError(Exception):
    """Something went wrong that the message explains, with its remedy."""


class InputError(TorchstapError, ValueError):
    """The tracks or an option cannot be used as given."""


class SamplingError(TorchstapError, RuntimeError):
    """A chain could not go on."""


class RunFolderError(TorchstapError, OSError):
    """A run folder cannot be read or written."""


def first_line(error: Exception) -> str:
    """Of another library's error, for a notice."""
    error = getattr(error, "inner_exception", error)
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
