"""Running out of memory, as an error that says what to do."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from torchstap._base.errors import TorchstapError

# Torch and the system's libraries raise these under types that say nothing.
_SIGNS = ("out of memory", "allocate memory", "not enough memory", "bad_alloc", "can't start new thread")


class NoMemoryError(TorchstapError, MemoryError):
    """The machine's memory, or the process's limit, was reached."""


def lacks_memory(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    said = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _SIGNS)
    return said or isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"


@contextmanager
def needing_memory(message: str, kind: type[TorchstapError] = NoMemoryError) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, TorchstapError) or not lacks_memory(error):
            raise
        raise kind(message) from error
