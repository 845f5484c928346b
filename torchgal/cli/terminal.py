"""What the command says: text that is safe for any terminal, and one message for any error."""

import json
import os
import sys
import textwrap
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from torchgal.errors import InputError

TRACEBACK = "TORCHGAL_TRACEBACK"

user_roots: set[Path] = set()
"""The files and packages of users' own problems. An error that passes through one is told by its file and line."""


def first_rank() -> bool:
    """Say whether this process is alone, or the first of those that ``torchrun`` started."""
    return os.environ.get("WORLD_SIZE", "1") == "1" or os.environ.get("RANK", "0") == "0"


def _write(text: str, file: TextIO) -> None:
    """Print text with control characters, and those that the terminal lacks, as escapes."""
    safe = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = file.encoding or "utf-8"
    print(safe.encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)


def say(*lines: object) -> None:
    if first_rank():
        _write("\n".join(map(str, lines)), sys.stdout)


def answer(as_json: bool, content: object, lines: Sequence[object]) -> None:
    """Print a command's answer: its ``content`` for a program, or its ``lines`` for a reader."""
    if as_json:
        say(json.dumps(content, indent=2))
    else:
        say(*lines)


def warning(text: str) -> str:
    return textwrap.fill(f"Warning: {text}", 110, subsequent_indent="  ")


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return rows as lines: a name on the left, then figures flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        f"  {name:<{widths[0]}}" + "".join(cell.rjust(width + 3) for cell, width in zip(cells, widths[1:], strict=True))
        for name, *cells in rows
    ]


def complain(message: str) -> None:
    _write(f"torchgal: {message}", sys.stderr)


def with_notes(message: str, error: BaseException) -> str:
    """Return a message followed by the sentences that were added to the error on its way up."""
    notes = getattr(error, "__notes__", [])
    return " ".join([f"{message.rstrip('.')}.", *notes]) if notes else message


def in_users_code(error: BaseException | None) -> str | None:
    """Return the innermost file and line of a user's own module that an error, or its cause, passed through."""
    if error is None:
        return None
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno))
    own = [f"{file}, line {line}" for file, line in places if any(map(Path(file).is_relative_to, user_roots))]
    return in_users_code(error.__cause__) or (own[-1] if own else None)


def explain(error: Exception) -> tuple[int, str]:
    """Return the exit code and the message for an error."""
    place = in_users_code(error)
    if isinstance(error, InputError):
        return 2, f"{place}: {error}" if place else str(error)
    if isinstance(error, MemoryError) or any(text in str(error) for text in ("allocate memory", "out of memory")):
        return 2, "there is not enough memory; use fewer scenarios, dates or strategies"
    cause = error.msg if isinstance(error, SyntaxError) else str(error).strip().partition("\n")[0]
    what, hint = f"{type(error).__name__}: {cause:.400}", f"set {TRACEBACK}=1 for the traceback"
    if place:
        return 2, f"{place}: {what} ({hint})"
    if isinstance(error, OSError) and error.filename:
        return 2, f"cannot use {error.filename}: {error.strerror}"
    return 1, f"an unexpected error, probably a fault in torchgal: {what} ({hint})"
