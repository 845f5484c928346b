"""Fitting the weights of a given basis: drawing its scenarios, finding its tails, and running the solvers."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal import progress
from torchgal.basis import Basis
from torchgal.estimation import Target, Tilt, Tilted, fit_tilt, needs_tilt, stressed
from torchgal.model import Problem, allows_mixing
from torchgal.scenarios import Process, Scenarios, Source, Stream, derive_seed, stream
from torchgal.scenarios.horizon import fewer_if_long
from torchgal.training.recording.journal import Journal
from torchgal.training.sampling.bookmark import Bookmark
from torchgal.training.sampling.sample import Sample
from torchgal.training.settings import Settings, affordable
from torchgal.training.solving import bundle
from torchgal.training.solving.minibatch import MiniBatch
from torchgal.training.solving.single import best_single
from torchgal.training.solving.static import Point, Solution, Static

SCOUTING = 8192
"""While tails are being found, weights are fitted to at most this many scenarios."""
PILOT = 4096
"""This many scenarios show whether a mix has heavy tails."""
FIRST_PASSES, LATER_PASSES = ((14, SCOUTING), (10, None)), ((12, None),)
"""For each search for tails, its rounds and the most scenarios of the refit. A later one starts from a proposal."""
PLAIN_SHARE, STRESS_SHARE = 0.15, 0.1
"""Weighted samples keep these shares of true and of stressed scenarios, for the strategies that the mix does not hold."""
VALIDATION, GROWTH_VALIDATION = 2**11, (2**14, 2**15)
"""A curve needs few validation scenarios. Growth decides by them, so it takes between these numbers."""
WARM_UP_SCENARIOS, WARM_UP_STEPS = 2**12, 128
"""From this many scenarios, "auto" starts curved money with mini-batch steps, and takes at most so many."""
LEADERS, SMALLEST_LEADER, MOST_SHOWN = 8, 0.02, 40
"""A weight gets a curve once it is among the leaders and above this share of the largest, until this many have one."""


@dataclass
class Mix:
    """A basis with fitted weights, and the ``tilts`` under which its scenarios are drawn."""

    basis: Basis
    solution: Solution
    tilts: list[Tilt] = field(default_factory=list)

    @property
    def weights(self) -> Tensor:
        return self.solution.weights

    def active(self) -> tuple[Basis, Tensor]:
        """Return the strategies whose weight is not zero (at least one), and their weights."""
        indices = self.weights.nonzero()[:, 0].tolist() or [0]
        return self.basis.select(indices), self.weights[indices]


class Fitter:
    """Fits weights for one problem and source. Samples are built when a step needs them, and reused while they last."""

    def __init__(self, problem: Problem, source: Source, settings: Settings, journal: Journal) -> None:
        self.problem, self.source, self.settings, self.journal = problem, source, settings, journal
        self.sources = {"training": source, "validation": source}
        self.validates = bool(settings.grow) or (journal.folder is not None and not isinstance(source, Scenarios))
        if isinstance(source, Scenarios) and settings.grow:
            self.sources["training"], self.sources["validation"] = source.split(
                0.75, derive_seed(settings.seed, "validation")
            )
        self.mixes = allows_mixing(problem, source)
        self.tolerance = bundle.TOLERANCE
        self.doubtful = False
        """Whether the problem's money has yet to be checked, by the next sample."""
        self._samples: dict[str, tuple[tuple, Sample]] = {}
        self._static: Static | None = None

    def restate(self, problem: Problem) -> None:
        """Go on with a problem that differs only in its limits or in the parameters of its risk measures."""
        self.problem = problem
        self._samples = {use: (key, sample.under(problem)) for use, (key, sample) in self._samples.items()}

    def on_fewer(self, count: int, doubtful: bool) -> "Fitter":
        """Return a fitter of the first ``count`` scenarios, which draws validation scenarios only when asked."""
        other = copy.copy(self)
        other.settings = replace(self.settings, scenarios=count, grow=False)
        other.validates, other._samples, other.doubtful = False, {}, doubtful
        return other

    def stream(self, use: str, tilts: list[Tilt], count: int | None = None) -> Stream:
        """Return the scenarios for a use, such as "training" or "validation". With other tilts they are other scenarios."""
        settings, seed = self.settings, derive_seed(self.settings.seed, use, len(tilts))
        if use == "validation":
            counts = GROWTH_VALIDATION if settings.grow else (1, VALIDATION)
            fewest, most = (fewer_if_long(each, self.source.dates) for each in counts)
            count = min(max(settings.scenarios, min(fewest, affordable(self.problem, self.source))), most)
        else:
            count = min(count or settings.scenarios, settings.scenarios)
        plain = stream(
            self.sources.get(use, self.source),
            count,
            seed,
            sobol=settings.sampling != "plain",
            precision=settings.numbers,
        )
        return Tilted.like(plain, tilts[-2:], count, seed, plain=PLAIN_SHARE, stress=STRESS_SHARE) if tilts else plain

    def sample(self, use: str, basis: Basis, tilts: list[Tilt], count: int | None = None) -> Sample:
        """Return ``basis`` simulated for a use. Strategies that are at hand are not run again."""
        self.journal.spend("train")
        scenarios = self.stream(use, tilts, count)
        key = (scenarios.count, *map(id, tilts))
        held, sample = self._samples.pop(use, (None, None))
        if sample is None or held != key:
            sample = self._static = None  # they must not stay in memory beside the new one
            bookmark = None if tilts else Bookmark(self.journal, use)
            sample = Sample(self.problem, basis, scenarios, bookmark, self.doubtful)
            self.doubtful = False
        elif (before := _members(sample.basis)) != (now := _members(basis)):
            places = {member: at for at, member in enumerate(before)}
            self._static = None
            sample = sample.rebased(basis, [places[member] for member in takewhile(places.__contains__, now)])
        self._samples[use] = key, sample
        self.journal.spend("simulate")
        return sample

    def static(self, basis: Basis, tilts: list[Tilt], count: int | None = None) -> Static:
        """Return the static problem of ``basis`` on the training scenarios, with its units as first measured."""
        sample = self.sample("training", basis, tilts, count)
        if self._static is None or self._static.sample is not sample:
            self._static = Static(sample)
        return copy.copy(self._static)

    def watcher(self, static: Static, tilts: list[Tilt]) -> Callable[[Point, Tensor, dict[str, float], int], None]:
        """Return a function that logs a point, its multipliers and extra curves, some steps after the last one."""
        names, objective = static.sample.basis.names, self.problem.measures[0]
        check = self.sample("validation", static.sample.basis, tilts) if self.validates else None
        shown: set[int] = set()

        def watch(point: Point, multipliers: Tensor, extra: dict[str, float], steps: int) -> None:
            scalars = {"objective/training": float(objective.figure(point.values[0]))} | extra
            if check is not None:
                values = check.values(check.losses(point.weights))
                scalars["objective/validation"] = float(objective.figure(values[0]))
                if self.problem.quote is not None:
                    scalars["quote/validation"] = float(self.problem.reported.figure(values[-1]))
                    own = static.sample.values(static.sample.losses(point.weights))
                    scalars["quote/training"] = float(self.problem.reported.figure(own[-1]))
            for name, row in static.criterion.report(point.values, multipliers).items():
                scalars |= {f"constraints/{name}": row["level"], f"multipliers/{name}": row["multiplier"]}
            if len(shown) < MOST_SHOWN:
                sizes = np.abs((point.weights / static.units).numpy(force=True))
                leaders = (-sizes).argsort(kind="stable")[:LEADERS]
                shown.update(leaders[sizes[leaders] > SMALLEST_LEADER * sizes.max()].tolist())
            weights = point.weights.tolist()
            self.journal.log(scalars | {f"weights/{names[k]}": weights[k] for k in sorted(shown)}, steps)

        return watch

    def _descend(self, name: str, static: Static, watch: Callable[..., None], start: Tensor | None) -> Solution:
        settings, journal = self.settings, self.journal
        method = "mirror" if settings.method == "auto" else settings.method
        run = MiniBatch(static, method, settings.batch_size, derive_seed(settings.seed, name), start)
        if f"{name}/steps" in journal.results:
            run.load_state_dict(journal.results[f"{name}/steps"])
        elif start is None:  # a given start is on the curves already
            watch(run.anchor, run.multipliers(), {}, 0)
        most = min(settings.max_steps, WARM_UP_STEPS) if settings.method == "auto" else settings.max_steps
        with progress.bar("training", None, "step") as bar:
            while not run.over(most):
                before = run.progress.steps
                run.advance(most)
                watch(run.anchor, run.multipliers(), run.curves(), run.progress.steps - before)
                bar.update(run.progress.steps - before)
                if settings.method != "auto":
                    journal.put(f"{name}/steps", run.state_dict())
        return run.solution()

    def fit(
        self, name: str, basis: Basis, tilts: list[Tilt], start: Tensor | None = None, count: int | None = None
    ) -> Mix:
        """Return the best weights of ``basis``.

        "auto" starts with mirror descent where the benchmark shows that it overtakes the full-sample solver: far from
        the optimum, on many scenarios, and with money that is curved in the decisions. Each full-sample Hessian then
        costs a pass for each strategy.
        """

        def work() -> dict[str, Any]:
            static = self.static(basis, tilts, count)
            watch, method = self.watcher(static, tilts), self.settings.method
            if not self.mixes:
                single = best_single(static)
                watch(static.at(single.weights), single.multipliers, {}, 1)
                return vars(single)
            large = start is None and len(basis) > 1 and static.sample.count >= WARM_UP_SCENARIOS
            starts = [] if start is None else [start.to(static.corner)]
            large = large and not all(static.sample.linear)
            if method in ("mirror", "sgd") or (method == "auto" and large and static.sample.money_is_curved()):
                solution = self._descend(name, static, watch, starts[0] if starts else None)
                starts = [solution.weights]
            last = static.opening

            def stepped(point: Point, multipliers: Tensor, size: float) -> None:
                nonlocal last
                watch(last := point, multipliers, {"step_size/full_sample": size}, 1)

            if method in ("auto", "full"):
                solution = bundle.solve(static, starts, stepped, tolerance=self.tolerance)
            there = torch.equal(last.weights, solution.weights)
            watch(last if there else static.at(solution.weights), solution.multipliers, {}, 1)
            return vars(solution)

        saved, device = self.journal.once(name, work), self.settings.numbers.device
        tensors = {key: saved[key].to(device) for key in ("weights", "multipliers")}
        return Mix(basis, Solution(**saved | tensors), tilts)

    def _new_tilt(self, name: str, mix: Mix, rounds: int) -> Tilt | None:
        """Return a tilt toward the tails of ``mix``, or None if plain scenarios cover them."""
        target = Target("the mix", self.problem, *mix.active(), self.problem.measures)
        seed = derive_seed(self.settings.seed, name)
        pilot = stream(
            self.source, fewer_if_long(PILOT, self.source.dates), seed, sobol=True, precision=self.settings.numbers
        )
        probe = stressed(pilot, seed)
        if probe is None or not any(heavy := needs_tilt(target, target.run(pilot.take(0, pilot.count))[0], probe)):
            return None
        return fit_tilt(target, heavy, pilot, seed, mix.tilts[-1] if mix.tilts else None, rounds)

    def cover_tails(self, name: str, mix: Mix) -> Mix:
        """Refit on scenarios that are weighted toward the mix's tails, if it has any that plain ones miss.

        New weights may shift risk to where the scenarios are still thin, so the tails are found again after a refit.
        """
        settled = len(mix.basis) == 1 and self.problem.weights.sums_to_one and not self.problem.constraints
        if self.settings.sampling != "auto" or not isinstance(self.source, Process) or settled:
            return mix
        passes = LATER_PASSES if mix.tilts else FIRST_PASSES
        for number, (rounds, count) in enumerate(passes):
            step = f"{name}/tails {number}"
            tilt = self.journal.once(step, partial(self._new_tilt, step, mix, rounds))
            if tilt is None and number == 0:
                return mix
            tilts = mix.tilts if tilt is None else [*mix.tilts, tilt]
            mix = self.fit(f"{step}/weights", mix.basis, tilts, mix.weights, count)
        return mix


def _members(basis: Basis) -> list[tuple[int, int]]:
    """Return what identifies each strategy while its basis lives; names are rounded, so two may share one."""
    return [(id(part), number) for part in basis.parts for number in range(len(part))]


def padded(weights: Tensor, count: int) -> Tensor:
    return torch.cat([weights, weights.new_zeros(count - len(weights))])
