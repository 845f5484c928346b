"""Kernels in C: built once for each user and version, called without the interpreter's lock, and shared among threads."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import torch

from torchgal.gradients import differentiated

BUILD_SECONDS = 120
"""A build takes a second or two; a compiler that takes this long is given up."""

Signatures = Mapping[str, Sequence[type]]
"""The types of each function's arguments."""


_AVX2 = ["-mavx2", "-mfma"]
_VECTOR_FLAGS = {"AVX2": _AVX2, "AVX512": [*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]}
"""By the widest instructions that torch finds in the processor."""


def _flags() -> list[str]:
    # Unless a kernel asks for fused multiply-adds, all machines round alike.
    vectors = _VECTOR_FLAGS.get(torch.backends.cpu.get_cpu_capability(), [])
    return [
        "-O3",
        "-shared",
        "-fPIC",
        "-pthread",
        "-ffp-contract=off",
        "-fno-trapping-math",
        "-fno-math-errno",
        *vectors,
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
VECTORS = Path(__file__).with_name("vectors.h")
"""The one header that the sources of ``Kernels`` may include."""
_KERNEL = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_FIRST_PROCESS = os.getpid()


@cache
def _team() -> Any:
    return library("team", [Path(__file__).with_name("team.c")], {"share": [_TYPES[each] for each in "pippii"]})


@cache
def _region() -> Any:
    """Return the entry to the OpenMP threads that torch uses, if it has any."""
    with suppress(OSError, AttributeError):
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    return None


@cache
def _layout(letters: str) -> struct.Struct:
    return struct.Struct(letters.translate(str.maketrans("pid", "Pqd")))


def job(letters: str, *fields: Any) -> bytes:
    """Return a C struct of addresses ("p"), counts ("i") and doubles ("d")."""
    return _layout(letters).pack(*fields)


def share(kernel: Any, job: bytes, rows: int, grain: int) -> None:
    """Run a C function ``kernel(job, first, last)`` on all the ``rows``, ``grain`` at a time, in torch's threads.

    Those are awake after any large operation, and would keep other threads from their cores. They do not survive a
    fork, so a child process starts threads of its own.
    """
    if (team := _team()) is None:
        alone = ctypes.cast(kernel, _KERNEL)
        done = all(alone(job, first, min(first + grain, rows)) for first in range(0, rows, grain))
    else:
        region = _region() if os.getpid() == _FIRST_PROCESS else None
        done = team.share(region, torch.get_num_threads(), kernel, job, rows, grain)
    if not done:
        raise MemoryError("a compiled loop found no room for its work")


class Kernels:
    """The functions of one C file that work on tensors, built when first needed.

    Each signature has a letter for each argument: "p" for a tensor or None, "i" for a count, and "d" for a double.
    Those of a function that is to be shared among threads are the fields of its job.
    """

    def __init__(self, name: str, source: Path, **signatures: str) -> None:
        self._name, self._source, self._letters = name, source, signatures
        self._signatures = {function: [_TYPES[each] for each in letters] for function, letters in signatures.items()}
        self._pointers = {
            function: [at for at, each in enumerate(letters) if each == "p"] for function, letters in signatures.items()
        }

    @cached_property
    def library(self) -> Any:
        return library(self._name, [self._source, VECTORS], self._signatures)

    def take(self, *tensors: torch.Tensor, dtype: torch.dtype | None = None) -> bool:
        """Say whether there is a library, and the tensors have any ``dtype`` and suit C, which has no GPU or autograd."""
        for each in tensors:
            if not each.is_cpu or dtype not in (None, each.dtype):
                return False
        return not differentiated(*tensors) and self.library is not None

    def _plain(self, function: str, arguments: Sequence[Any]) -> tuple[list[Any], list[torch.Tensor]]:
        """Return the arguments with addresses for tensors, and the contiguous tensors, which must outlive the call."""
        held, plain = [], list(arguments)
        for at in self._pointers[function]:
            if plain[at] is None:
                plain[at] = 0
            else:
                held.append(plain[at].contiguous())
                plain[at] = held[-1].data_ptr()
        return plain, held

    def call(self, function: str, *arguments: Any) -> int:
        """Run a function, and return any ``int`` that it does. A tensor that it writes must be contiguous."""
        plain, _held = self._plain(function, arguments)
        status: int = getattr(self.library, function)(*plain)
        return status

    def share(self, function: str, rows: int, grain: int, *fields: Any) -> None:
        """Run a function on all the ``rows`` of the job that has these ``fields``, in threads."""
        plain, _held = self._plain(function, fields)
        share(getattr(self.library, function), job(self._letters[function], *plain), rows, grain)
