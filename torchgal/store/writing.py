"""Writing files so that a failure loses nothing and is told in one sentence."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from torchgal.errors import InputError


class WriteError(InputError):
    """A file cannot be written, though what was to go into it is sound: the disk is full, say, or read-only."""


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the system's errors into one that names ``path``."""
    try:
        yield
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from error


def partial(path: Path) -> Path:
    """Return where a file lies until it is whole."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all."""
    try:
        with writing_to(path):
            with partial(path).open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial(path).replace(path)
    finally:
        with suppress(OSError):
            partial(path).unlink()
