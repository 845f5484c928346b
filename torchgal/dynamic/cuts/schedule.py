"""How long cutting planes go on: in growing epochs, until the gap is small enough or the work is spent."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from torchgal import progress
from torchgal.convex.stages import is_compiled
from torchgal.dynamic.cuts.sddp import CuttingPlanes
from torchgal.dynamic.cuts.sweep import can_sweep, sweep
from torchgal.dynamic.value import Brief
from torchgal.errors import InputError

WORK = 8e6
"""The work at an effort of one, in solves of an ordinary program (about a minute of one core)."""
WORK_OF_A_DATE = 2400
"""A horizon of thousands of dates gets this much for each, since more dates need no fewer cuts."""
LONG, SWEPT, SWEPT_DATES = 64, (16, 128), 1024
"""A horizon of more dates begins with a sweep, at between so many states, and is checkpointed after so many dates of it."""
ORDINARY, LEAST_SIZE, SCANNED = 250, 0.3, 20_000
"""An ordinary program has this many columns + rows², and none counts for less than this share of it. Scanning this many
coefficients of cuts counts as one more."""
COLD, CALLS = 0.7, 50
"""A solve counts this much more if it cannot start from the last one, and each date of a pass counts this much."""
WITHOUT_KERNEL = 30
"""HiGHS takes about this many times as long, so it is given that much less work."""
LOOSEST, TIGHTEST, PATIENCE = 0.01, 1e-9, 1.5
"""Unless a gap is asked for, the aim is LOOSEST × (the share of the work spent)^PATIENCE: cheap problems are solved exactly."""
GROWTH, FIRST_PATHS = 0.25, 16
"""Each epoch adds this share to the paths so far, and at least this many."""
AT_ONCE, MOST_AT_ONCE = 1 / 24, 64
"""A pass takes this share of the paths so far: more at once share the overhead, but do not learn from each other."""
AFTER_A_SWEEP = 16
"""The paths of a pass part ways at once on the cuts of a sweep, so that it takes at least this many."""
CHECKED, LEAST_CHECKED, MOST_CHECKED, CHEAP = 0.04, 16, 1024, 2e4
"""The gap is measured on this share of the paths so far, or on as many as this much work allows, within these counts."""
SURE = 2.0
"""The gap must be within the aim by this many standard errors."""
WIDENING, SETTLED = 4.0, 0.05
"""If states still press against the radius of exploration once the gap is down to this, it is made this much wider."""


@dataclass
class Progress:
    """The ``gap`` is an upper estimate, relative to the ``bound``, on the chain on which the cuts are made.

    It rests on few paths, so it can be well above the ``likely_gap``. The last ``swept`` dates have had their sweep.
    """

    radius: float
    epochs: int = 0
    paths: int = 0
    work: float = 0.0
    bound: float = -math.inf
    gap: float = math.inf
    likely_gap: float = math.inf
    done: bool = False
    swept: int = 0


def _work_of_a_path(planes: CuttingPlanes) -> float:
    scans = [float(cuts.counts.mean()) * (1 + planes.width) / SCANNED for cuts in planes.cuts[1:]] + [0.0]
    sizes = [max((program.columns + program.rows**2) / ORDINARY, LEAST_SIZE) for program in planes.programs]
    work = sum(
        (size + scan) * (len(date.order) + 1) for size, scan, date in zip(sizes, scans, planes.dates, strict=True)
    )
    work += COLD * sum(int(date.node.max()) + 1 for date in planes.dates)
    return work if is_compiled() else WITHOUT_KERNEL * work


def _add_paths(planes: CuttingPlanes, state: Progress, most: float, random: np.random.Generator) -> None:
    each, goal = _work_of_a_path(planes), max((1 + GROWTH) * state.paths, state.paths + FIRST_PATHS)
    while state.paths < goal and (state.work < most or state.paths < FIRST_PATHS):
        count = 2 * min(max(int(AT_ONCE * state.paths / 2), 1), MOST_AT_ONCE // 2)  # an even count suits two threads
        count = max(count, AFTER_A_SWEEP) if state.swept else count
        planes.improve(count, random)
        state.paths, state.work = state.paths + count, state.work + count * each + CALLS * len(planes.dates)
    planes.prune()


def _sweep(planes: CuttingPlanes, state: Progress, most: float, seed: int, save: Callable[[], None]) -> None:
    dates = range(len(planes.dates))[::-1]
    if not state.swept:
        each = _work_of_a_path(planes)
        state.paths = min(max(math.ceil(most / each), SWEPT[0]), SWEPT[1])
        state.work = state.paths * each
    with progress.bar("adding cuts", len(dates) - state.swept, "date") as bar:
        while some := dates[state.swept : state.swept + SWEPT_DATES]:
            sweep(planes, some, state.paths, np.random.default_rng([seed, 0, some[0]]), bar.update)
            state.swept += len(some)
            save()


def _measure_gap(
    planes: CuttingPlanes, state: Progress, random: np.random.Generator, keep: bool
) -> tuple[float, str | None]:
    """Return the policy's mean cost on the chain, and the name of any state that presses against the radius."""
    each, bound = _work_of_a_path(planes), planes.opening()[1]
    count = int(min(max(CHECKED * state.paths, CHEAP / each, LEAST_CHECKED), MOST_CHECKED))
    terms, held = planes.gaps(count, random, keep)
    state.gap = float(terms.mean() + SURE * terms.std() / math.sqrt(count)) / planes.size()
    state.likely_gap = float(terms.mean()) / planes.size()
    state.bound, state.work = planes.opening()[1], state.work + count * each
    return bound + float(terms.mean()), held


def converge(planes: CuttingPlanes, seed: int, brief: Brief, sign: float) -> Progress:
    """Add cuts until the gap is met or the work is spent. ``sign`` turns a cost into the user's figure.

    Each epoch depends only on the seed and on what the last one left, so a resumed run ends where an unbroken one would.
    """
    most, state = brief.effort * max(WORK, WORK_OF_A_DATE * len(planes.dates)), Progress(planes.radius)
    if brief.saved is not None:
        state, planes.tried = Progress(**brief.saved["progress"]), [tried.numpy() for tried in brief.saved["tried"]]
        planes.load_cuts(brief.saved["cuts"])
        planes.explore(state.radius)

    def snapshot() -> dict[str, Any]:
        tried = [torch.from_numpy(states) for states in planes.tried]
        return {"progress": asdict(state), "cuts": planes.stored_cuts(), "tried": tried}

    if len(planes.dates) > LONG and can_sweep(planes) and not state.epochs:
        _sweep(planes, state, most, seed, lambda: brief.save(snapshot))
    with progress.bar("adding cuts", None, "path") as bar:
        while not state.done:
            random, before = np.random.default_rng([seed, state.epochs]), state.paths
            if not (just_swept := state.swept > 0 and not state.epochs):
                _add_paths(planes, state, most, random)
            policy, held = _measure_gap(planes, state, random, keep=not just_swept)
            aim = brief.gap or max(LOOSEST * min(state.work / most, 1) ** PATIENCE, TIGHTEST)
            state.epochs, state.done = state.epochs + 1, (state.gap <= aim and held is None) or state.work >= most
            if held is not None and planes.radius == planes.pricing.reach and (state.done or state.gap <= aim):
                raise InputError(
                    f'the cost seems to have no lower limit: the best policy takes "{held}" to ±{planes.radius:.3g}, as far '
                    "as it is let; give that state bounds"
                )
            if held is not None and state.gap <= SETTLED and not state.done:
                planes.explore(WIDENING * planes.radius)
            state.radius, count = planes.radius, sum(int(cuts.counts.sum()) for cuts in planes.cuts)
            curves = {"bound": sign * state.bound, "policy": sign * policy, "gap": state.gap, "count": count}
            brief.log({f"cuts/{name}": value for name, value in curves.items()})
            brief.save(snapshot)
            bar.update(state.paths - before)
    return state
