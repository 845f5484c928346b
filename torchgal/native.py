"""Kernels in C: built once for each user and version, and called without the interpreter's lock."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

BUILD_SECONDS = 120
"""A build takes a second or two; a compiler that takes this long is given up."""

Signatures = Mapping[str, Sequence[type]]
"""The types of each function's arguments."""


def _flags() -> list[str]:
    # Unless a kernel asks for fused multiply-adds, all machines round alike.
    wide = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return [
        "-O3",
        "-shared",
        "-fPIC",
        "-ffp-contract=off",
        "-fno-trapping-math",
        *(["-mavx2", "-mfma"] if wide else []),
    ]


def build(source: Path, target: Path) -> None:
    """Compile beside ``target`` and then move there, so that processes that build at once do no harm."""
    named = shlex.split(os.environ.get("CC", ""))
    compilers = [named] if named else [[name] for name in ("cc", "gcc", "clang") if shutil.which(name)]
    target.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        for compiler in compilers:
            built = Path(folder, target.name)
            command = [*compiler, *_flags(), str(source), "-o", str(built), "-lm"]
            if subprocess.run(command, capture_output=True, timeout=BUILD_SECONDS).returncode == 0:
                built.replace(target)
                return


def _load(source: Path, target: Path, signatures: Signatures) -> Any:
    """Return the library, built first if need be; or None."""
    for rebuild in (not target.exists(), True):
        with suppress(OSError, AttributeError, subprocess.TimeoutExpired):
            if rebuild:
                build(source, target)
            loaded = ctypes.CDLL(str(target))
            for function, arguments in signatures.items():
                getattr(loaded, function).argtypes = arguments
            return loaded
        if rebuild:
            break
    return None


def library(name: str, sources: Sequence[Path], signatures: Signatures) -> Any:
    """Return the first of the ``sources`` compiled, or None if it cannot be built here. The rest are its headers.

    It is kept in the user's cache folder or, where that cannot be written, built afresh by each process.
    """
    recipe = repr((_flags(), platform.machine(), platform.system())).encode()
    file = f"{name}-{hashlib.sha256(b''.join([recipe, *map(Path.read_bytes, sources)])).hexdigest()[:16]}.so"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if loaded := _load(sources[0], Path(home, "torchgal", file), signatures):
        return loaded
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return _load(sources[0], Path(folder, file), signatures)


_TYPES = {"p": ctypes.c_void_p, "i": ctypes.c_int64, "d": ctypes.c_double}


class Kernels:
    """The functions of one C file that work on tensors, built when first needed.

    Each signature has a letter for each argument: "p" for a tensor or None, "i" for a count, and "d" for a double.
    """

    def __init__(self, name: str, source: Path, **signatures: str) -> None:
        self._name, self._source = name, source
        self._signatures = {function: [_TYPES[each] for each in letters] for function, letters in signatures.items()}
        self._pointers = {
            function: [at for at, each in enumerate(letters) if each == "p"] for function, letters in signatures.items()
        }

    @cached_property
    def library(self) -> Any:
        return library(self._name, [self._source], self._signatures)

    def take(self, *tensors: torch.Tensor, dtype: torch.dtype | None = None) -> bool:
        """Say whether there is a library, and the tensors have any ``dtype`` and suit C, which has no GPU or autograd."""
        for each in tensors:
            if not each.is_cpu or each.requires_grad or dtype not in (None, each.dtype):
                return False
        return self.library is not None

    def call(self, function: str, *arguments: Any) -> int:
        """Run a function, and return any ``int`` that it does. A tensor that it writes must be contiguous."""
        held, plain = [], list(arguments)
        for at in self._pointers[function]:
            if plain[at] is not None:
                held.append(plain[at].contiguous())
                plain[at] = held[-1].data_ptr()
        status: int = getattr(self.library, function)(*plain)
        return status


def in_threads(work: Callable[[slice], None], count: int, least: int) -> None:
    """Do ``work`` on runs of ``count`` rows, of at ``least`` so many each, in as many threads as torch uses."""
    threads = max(min(torch.get_num_threads(), count // least), 1)
    first, *others = (slice(count * each // threads, count * (each + 1) // threads) for each in range(threads))
    if not others:
        return work(first)
    with ThreadPoolExecutor(len(others)) as pool:
        pending = pool.map(work, others)
        work(first)
        list(pending)
