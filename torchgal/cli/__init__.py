"""The ``torchgal`` command. Nothing here loads torch until a command needs it."""

import os
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from torchgal.cli.arguments import parse
from torchgal.cli.startup import starting
from torchgal.cli.terminal import TRACEBACK, complain, explain, first_rank, with_notes

WAIT_FOR_FIRST_RANK = 5
"""Seconds in which the first rank may tell the same error; torchrun then ends the others, so it is told once."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 0, 2 for bad input, 130 after Ctrl-C, or 1 for a fault in torchgal."""
    words, args = list(sys.argv[1:] if argv is None else argv), None
    try:
        args = parse(words)
        _dispatch(args, own_process=argv is None)
        sys.stdout.flush()
    except SystemExit as stop:  # argparse exits after --help and --version
        if args is not None:
            raise
        return int(stop.code or 0)
    except KeyboardInterrupt as stop:
        if first_rank():
            complain(with_notes("stopped.", stop))
        return 130
    except BrokenPipeError:  # the reader left, as ``head`` does; Python must not complain when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get(TRACEBACK, "0") not in ("", "0"):
            traceback.print_exc()
        code, message = explain(error)
        if not first_rank():
            time.sleep(WAIT_FOR_FIRST_RANK)
            message = f"on rank {os.environ['RANK']}, {message}"
        complain(with_notes(message, error))
        return code
    return 0


def _dispatch(args: Namespace, own_process: bool) -> None:
    shared = args.command in ("run", "frontier", "evaluate")
    if not (shared or first_rank()):
        return
    with starting() if own_process else nullcontext():
        command = import_module(f"torchgal.cli.{args.command}").command
    with import_module("torchgal.cli.ranks").joined() if shared else nullcontext():
        command(args)
