"""A simulator of the user's own, and the checks that its seeds give independent scenarios."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.scenarios.arrays import as_paths
from torchgal.scenarios.batch import State, check_finite
from torchgal.scenarios.moments import KnownMoments
from torchgal.scenarios.noise import derive_seed, generator

BLOCK = 4096
"""A simulator is asked for this many scenarios at a time, each block with a seed of its own."""

_PROBE = 64
"""So many scenarios show how a simulator treats its seed."""
_SHORT_SEEDS = (2**16, 10**5)
"""A simulator that keeps only a seed's remainder by one of these, or by a divisor, soon repeats itself."""
_EVIDENT_CHANGES = 20
"""Equal runs of scenarios are no accident if they change from one to the next this often: a chance of about 2⁻²⁰."""
_WATCHED_SHARE, _MOST_WATCHED = 16, 2**18
"""One scenario in 16, chosen by its hash, is remembered. That covers the first four million, in about 30 MB."""
_BY_CHANCE = 16
"""Two blocks may share this many watched scenarios, and more if the law repeats scenarios within one block."""

_FIX = "give the whole seed to one generator, as in np.random.default_rng(seed), and draw all scenarios from that"


def _hashes(paths: State) -> Tensor:
    """Return a hash of each scenario: the sum of its numbers' bits times fixed odd numbers, modulo 2⁶⁴."""
    total = torch.zeros(next(iter(paths.values())).shape[1], dtype=torch.int64)
    for name, value in paths.items():
        bits = value.transpose(0, 1).reshape(len(total), -1).cpu().double().contiguous().view(torch.int64)
        factors = 2 * torch.randint(2**62, bits.shape[1:], generator=generator(name)) + 1
        total += ((bits ^ (bits >> 32)) * factors).sum(dim=1)
    return total ^ (total >> 32)


def _varied(hashes: Tensor) -> bool:
    return int(hashes.diff().count_nonzero()) >= _EVIDENT_CHANGES


def _seeds_each_scenario(first: State, second: State) -> bool:
    """Tell from the seeds 0 and 1 whether scenario i gets a seed near theirs, such as seed + i or seed ^ i."""
    swapped = torch.arange(_PROBE) ^ 1
    for name, value in first.items():
        other = second[name]
        if (value != value[:, :1]).any() and (
            torch.equal(value[:, 1:], other[:, :-1]) or torch.equal(value[:, swapped], other)
        ):
            return True
    return False


class _Repeats:
    """Remembers some of the scenarios that each seed gave, and refuses a seed that gives another's again."""

    def __init__(self) -> None:
        self._seed_of_scenario: dict[int, int] = {}
        self._seed_of_block: dict[int, int] = {}
        self._checked: set[int] = set()

    def check(self, seed: int, block: State) -> None:
        if seed in self._checked:
            return
        hashes = _hashes(block)
        if _varied(hashes) and (other := self._seed_of_block.setdefault(hash(tuple(hashes.tolist())), seed)) != seed:
            raise InputError(f"the simulator gave the same scenarios for the seeds {other} and {seed}; {_FIX}")
        distinct, copies = hashes.unique(return_counts=True)
        watched = distinct[distinct % _WATCHED_SHARE == 0].tolist()
        earlier = [self._seed_of_scenario[each] for each in watched if each in self._seed_of_scenario]
        # By chance, two blocks have about twice as many equal pairs between them as one has within it.
        pairs_within = int((copies * (copies - 1) // 2).sum())
        if earlier:
            other = int(torch.tensor(earlier).mode().values)
            if earlier.count(other) > _BY_CHANCE + pairs_within:
                raise InputError(
                    f"the simulator gave many of the same scenarios for the seeds {other} and {seed}, so they are no "
                    f"independent sample; {_FIX}"
                )
        if len(self._seed_of_scenario) < _MOST_WATCHED:
            self._seed_of_scenario.update(dict.fromkeys(watched, seed))
        self._checked.add(seed)


class Simulator(KnownMoments):
    """A simulator of your own: ``draw(count, seed)`` returns ``count`` scenarios as {name: (count, dates, ...)}.

    The scenarios must be independent, and the same for the same ``seed``, a whole number below 2³². A simulator that
    seeds scenario i with seed + i gets seeds far enough apart. One that repeats its scenarios for other seeds is refused.
    """

    def __init__(self, draw: Callable[[int, int], Mapping[str, Any]], *, steps_per_year: float = 1.0) -> None:
        if not callable(draw):
            raise InputError(f"a simulator must be a function (count, seed), not a {type(draw).__name__}")
        self._draw = draw
        self.steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
        self.labels: dict[str, list[str]] = {}
        self.notes: list[str] = []
        first, second = self.block(_PROBE, 0), self.block(_PROBE, 1)
        self._check_seeding(_hashes(first), _hashes(second))
        self._seeds_each_scenario = _seeds_each_scenario(first, second)
        self._repeats = _Repeats()
        self.dates = len(next(iter(first.values())))
        self.steps = self.dates - 1

    def _check_seeding(self, first: Tensor, second: Tensor) -> None:
        """Refuse a simulator whose seed does not fix its scenarios, given the hashes of those for the seeds 0 and 1."""
        if not torch.equal(first, _hashes(self.block(_PROBE, 0))):
            raise InputError(
                "the simulator gave different scenarios for one seed; seed its generator with that argument"
            )
        if torch.equal(first, second) and first.diff().any():
            raise InputError(
                "the simulator gave the same scenarios for two seeds; seed its generator with that argument"
            )
        if not first.diff().any() and not second.diff().any() and first[0] != second[0]:
            raise InputError(f"the simulator gave {_PROBE} copies of one scenario for each seed; {_FIX}")
        for seed in _SHORT_SEEDS if _varied(first) else ():
            if torch.equal(first, _hashes(self.block(_PROBE, seed))):
                raise InputError(f"the simulator gave the same scenarios for the seeds 0 and {seed}; {_FIX}")

    def block(self, count: int, seed: int) -> State:
        """Return what ``draw`` gives, as checked tensors (dates, count, ...)."""
        paths = as_paths(self._draw(count, seed), self.labels.get("price"))
        check_finite(paths.values)
        drawn = next(iter(paths.values.values())).shape[1]
        if drawn != count:
            raise InputError(f"the simulator was asked for {count} scenarios and gave {drawn}; scenarios come first")
        self.labels = paths.components | self.labels
        return paths.values

    def take(self, seed: int, start: int, stop: int) -> State:
        """Return the scenarios ``start`` to ``stop`` of the stream with this ``seed``."""
        origin, blocks = derive_seed(seed), []  # Without the hash, neighbouring seeds would share blocks.
        for number in range(origin + start // BLOCK, origin + (stop - 1) // BLOCK + 1):
            # Below 2³¹, seed + i also fits the signed seeds that some libraries take.
            block_seed = number * BLOCK % 2**31 if self._seeds_each_scenario else number % 2**32
            blocks.append(self.block(BLOCK, block_seed))
            self._repeats.check(block_seed, blocks[-1])
        rows = slice(start % BLOCK, start % BLOCK + stop - start)
        return {name: torch.cat([block[name] for block in blocks], dim=1)[:, rows] for name in blocks[0]}
