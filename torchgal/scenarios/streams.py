"""Lazy scenarios: any run of them is made on demand, from a seed and its indices."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from torchgal import ranks
from torchgal.errors import InputError, check_choice
from torchgal.scenarios import noise
from torchgal.scenarios.batch import Batch
from torchgal.scenarios.chain import Layer
from torchgal.scenarios.finite import Finite
from torchgal.scenarios.fixed import Scenarios
from torchgal.scenarios.process import Process
from torchgal.scenarios.simulator import Simulator

Source = Process | Scenarios | Simulator

ENUMERATE = 2**16
"""A finite law with at most this many paths is enumerated."""

CHUNK_NUMBERS = 2**22
"""A chunk of scenarios holds about this many numbers."""


def _check_gpu_for_each_rank(device: torch.device) -> None:
    """Refuse ranks that would share a GPU. NCCL fails or hangs on that, and nothing is gained by it."""
    local = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) if ranks.size() > 1 else 1
    if device.type == "cuda" and local > (gpus := torch.cuda.device_count()):
        raise InputError(
            f'{local} processes were started on a machine with {gpus} GPUs; set --nproc-per-node to {gpus}, or use "cpu"'
        )


@dataclass(frozen=True)
class Precision:
    """The dtype and device in which scenarios and rules are simulated. Sums are always taken in float64."""

    dtype: torch.dtype = torch.float64
    device: torch.device = torch.device("cpu")

    @staticmethod
    def of(dtype: torch.dtype | str, device: torch.device | str) -> "Precision":
        name = str(dtype).removeprefix("torch.")
        check_choice("dtype", name, ("float32", "float64"))
        try:
            torch.zeros(1, dtype=torch.float64, device=device).sum().item()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f'device "{device}" cannot be used ({cause:.100}); it must be present and have float64, so try "cpu"'
            ) from None
        _check_gpu_for_each_rank(torch.device(device))
        return Precision(getattr(torch, name), torch.device(device))

    def cast(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(self.device, self.dtype, memory_format=torch.contiguous_format).contiguous()


@dataclass(frozen=True)
class Stream:
    """``count`` scenarios of a source.

    ``origin`` is "sobol", "independent", "importance", "file" or "exact". Runs of ``unit`` scenarios are independent of
    each other: a Sobol stream takes a fresh scramble for each.
    """

    source: Source
    count: int
    origin: str
    seed: int = 0
    unit: int = 1
    precision: Precision = Precision()

    def take(self, start: int, stop: int) -> Batch:
        source, cast, device = self.source, self.precision.cast, self.precision.device
        if isinstance(source, Scenarios):
            batch = source.take(start, stop)
            weight = None if batch.log_weight is None else batch.log_weight.to(device)
            return Batch({name: cast(value) for name, value in batch.values.items()}, batch.rows.to(device), weight)
        rows = torch.arange(start, stop, device=device)
        if isinstance(source, Simulator):
            return Batch({name: cast(value) for name, value in source.take(self.seed, start, stop).items()}, rows)
        shocks = self.shocks(source, start, stop)
        return Batch(source.finite_paths(shocks, start), rows, shocks=shocks)

    def shocks(self, process: Process, start: int, stop: int) -> torch.Tensor:
        shape = process.draws, process.factors
        if self.origin != "sobol":
            return noise.independent(self.seed, start, stop, *shape).to(self.precision.device, self.precision.dtype)
        parts = []
        for scramble in range(start // self.unit, (stop - 1) // self.unit + 1):
            offset = scramble * self.unit
            first, last = max(start, offset) - offset, min(stop - offset, self.unit)
            parts.append(noise.sobol(noise.derive_seed(self.seed, scramble), first, last, *shape, bridge=False).mT)
        normal = torch.cat(parts, dim=2) if len(parts) > 1 else parts[0]
        return self.precision.cast((noise.bridged(normal) if process.law == "normal" else normal).mT)

    def chunks(self, rows: range | None = None, decided: int = 1) -> Iterator[Batch]:
        """Yield the scenarios ``rows`` (by default all) in chunks that hold whole groups of a file.

        The chunks are smaller if many numbers will be ``decided`` on them at each date.
        """
        rows = range(self.count) if rows is None else rows
        numbers = max(width(self.source), decided // 4)
        size = 1 << max(10, min(16, (CHUNK_NUMBERS // (self.source.dates * numbers)).bit_length() - 1))
        if self.origin == "file":
            size = max(size // self.unit, 1) * self.unit
        for start in range(rows.start, rows.stop, size):
            yield self.take(start, min(start + size, rows.stop))

    def first(self, count: int) -> "Stream":
        return replace(self, count=min(count, self.count))


def check_source(source: object) -> Source:
    if not isinstance(source, Source):
        raise InputError(
            f"scenarios must come from a process, Scenarios or a Simulator, not a {type(source).__name__}; "
            'wrap an array as Scenarios({"price": array}), and a frame as Scenarios(frame)'
        )
    return source


def width(source: Source) -> int:
    """Return about how many numbers a scenario holds at one date."""
    if isinstance(source, Process):
        return sum(value.numel() for value in source.start.values())
    return sum(value[0].numel() for value in source.take(0, 1).values.values()) if isinstance(source, Scenarios) else 1


def enumerated(source: Source) -> Source:
    """Return a small finite law as exact scenarios, and any other source as it is."""
    if isinstance(source, Finite) and source.paths(min(ENUMERATE, 2**24 // (source.dates * width(source)))):
        scenarios = Scenarios(*source.enumerate(), exact=True, steps_per_year=source.steps_per_year)
        scenarios.labels, scenarios.notes = source.labels, source.notes
        scenarios.process = source
        return scenarios
    return source


def exact_layers(source: Source) -> list[Layer] | None:
    """Return a finite law, enumerated or not, date by date; or None for any other source."""
    law = source.process if isinstance(source, Scenarios) else source
    return law.layers() if isinstance(law, Finite) else None


def stream(
    source: Source,
    count: int,
    seed: int,
    *,
    sobol: bool = False,
    scrambles: int = 1,
    precision: Precision | None = None,
) -> Stream:
    """Return ``count`` scenarios of a process or simulator, or all fixed scenarios.

    With ``scrambles`` of Sobol, ``count`` is rounded up to a multiple of them.
    """
    precision = precision or Precision()
    if isinstance(source, Scenarios):
        return Stream(source, len(source), "exact" if source.exact else "file", seed, source.group, precision)
    if sobol and isinstance(source, Process):
        unit = -(-count // scrambles)
        return Stream(source, unit * scrambles, "sobol", seed, unit, precision)
    return Stream(source, count, "independent", seed, 1, precision)
