"""Choosing how to sample, on a pilot that has no part in the estimate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.estimation.controls import Martingales, fit_controls
from torchgal.estimation.proposal import Tilted
from torchgal.estimation.tails import fit_tilt, needs_tilt, stressed
from torchgal.estimation.targets import Target
from torchgal.model import CVaR
from torchgal.scenarios import Batch, Precision, Process, Scenarios, Source, Stream, derive_seed, stream
from torchgal.scenarios.batch import join

SCRAMBLES = 32
PILOT = 4096
PLAIN_COUNT = 50_000

DEFAULT_PRECISION = 2e-4
"""With no count or precision given, "auto" aims at this standard error, relative to the figure..."""
DEFAULT_WORK = 2**24
"""...but spends no more than about this many scenarios × dates."""

MOST_WORK = 10**11


@dataclass(frozen=True)
class Sampling:
    """A user's wishes: the ``method``, and a count of ``scenarios`` or a ``precision`` (a standard error)."""

    method: str = "auto"
    scenarios: int | None = None
    precision: float | None = None
    seed: int = 0
    numbers: Precision = Precision()
    pilot: Scenarios | None = None


@dataclass
class Plan:
    """The scenarios of an estimate, and all that is fixed before they are seen.

    ``thresholds`` has an entry for each target. ``centre`` and ``coefficients`` have a row for each of their measures.
    """

    stream: Stream
    thresholds: list[Tensor]
    centre: Tensor
    coefficients: Tensor | None = None
    martingales: Martingales | None = None
    probe: Batch | None = None

    def controls(self, batch: Batch, decisions: Tensor) -> Tensor:
        """Return the controls (n, controls), given the first target's decisions."""
        if self.martingales is not None:
            return self.martingales(batch, decisions)
        return batch.log_weights().expm1()[:, None] if batch.controls is None else batch.controls


def linearise(target: Target, index: int, mean: Tensor, threshold: Tensor) -> tuple[float, float]:
    """Return a measure's figure, as a loss, at a mean term, and its derivative in that mean."""
    measure, mean = target.measures[index], mean.detach().clone().requires_grad_()
    with torch.enable_grad():
        figure = measure.risk.quote(measure.risk.link(mean, threshold), measure.sign)
        (slope,) = torch.autograd.grad(figure, mean)
    return float(figure.detach()), float(slope)


def _settle(targets: list[Target], main: Stream, pilot: Batch, runs: list[tuple]) -> tuple[Plan, Tensor]:
    log_weight = pilot.log_weights()
    thresholds = [target.thresholds(run[0], log_weight) for target, run in zip(targets, runs, strict=True)]
    terms = torch.cat([t.terms(run[0], c, log_weight) for t, run, c in zip(targets, runs, thresholds, strict=True)])
    return Plan(main, thresholds, (terms.sum(dim=1) / log_weight.exp().sum()).nan_to_num(posinf=0.0)), terms


def _plan_fixed(targets: list[Target], source: Scenarios, wish: Sampling) -> Plan:
    if wish.precision is not None and not source.exact:
        raise InputError("a precision needs a process to draw from; fixed scenarios are all used, so leave it out")
    pilot = source
    # Only CVaR's threshold changes an estimate, so only it needs scenarios of its own.
    if not source.exact and any(isinstance(m.risk, CVaR) for target in targets for m in target.measures):
        pilot, source = (wish.pilot, source) if wish.pilot is not None else source.split(0.2, wish.seed)
    first = stream(pilot, 0, 0, precision=wish.numbers)
    batch = join(list((first if source.exact else first.first(2**15)).chunks()))
    main = stream(source, 0, 0, precision=wish.numbers)
    plan, _ = _settle(targets, main, batch, [target.run(batch) for target in targets])
    if batch.log_weight is not None:  # weights that are scaled to a mean of one make the estimate a ratio
        plan.coefficients = plan.centre[:, None]
    return plan


def plan(targets: list[Target], source: Source, wish: Sampling) -> Plan:
    """Fix thresholds, proposals, controls and the number of scenarios. The first measure decides the number."""
    if isinstance(source, Scenarios):
        return _plan_fixed(targets, source, wish)
    auto = wish.method == "auto" and isinstance(source, Process)
    tails = [m.risk.tail for target in targets for m in target.measures if isinstance(m.risk, CVaR)]
    size = min(max(PILOT, 1 << math.ceil(math.log2(400 / min(tails, default=1)))), 2**16)

    def draw(name: str, count: int) -> Stream:
        seed = derive_seed(wish.seed, name)
        return stream(source, count, seed, sobol=auto, scrambles=SCRAMBLES, precision=wish.numbers)

    pilot = draw("pilot", size)
    batch, probe = pilot.take(0, size), stressed(pilot, derive_seed(wish.seed, "pilot"))
    runs = [target.run(batch) for target in targets]
    tilts = []
    for number, (target, run) in enumerate(zip(targets, runs, strict=True)):
        if auto and probe is not None and any(heavy := needs_tilt(target, run[0], probe)):
            tilts.append(fit_tilt(target, heavy, pilot, derive_seed(wish.seed, "evaluation", number)))
    if tilts:
        pilot = Tilted.like(pilot, tilts, 2 * size, derive_seed(wish.seed, "tilted pilot"))
        batch, probe = pilot.take(0, pilot.count), None
        runs = [target.run(batch) for target in targets]
    result, terms = _settle(targets, pilot, batch, runs)
    result.probe, variance = probe, terms.var(dim=1)
    if auto and terms.isfinite().all():
        result.martingales = None if tilts or source.steps == 0 else Martingales(batch, runs[0][1])
        result.coefficients, variance = fit_controls(result.controls(batch, runs[0][1]), terms, pilot.unit)
        if not result.coefficients.any():
            result.coefficients = None
    figure, slope = linearise(targets[0], 0, result.centre[0], result.thresholds[0][0, 0])
    count = _count(wish, source.dates, auto, figure, slope**2 * float(variance[0]) * pilot.unit)
    if tilts:  # each tilt draws its own share, so that no figure's precision suffers from the rivals beside it
        count *= len(tilts) if wish.precision is None and wish.scenarios is None else 1
        result.stream = replace(pilot, count=count, seed=derive_seed(wish.seed, "evaluation"))
    else:
        result.stream = draw("evaluation", count)
    return result


def _count(wish: Sampling, dates: int, auto: bool, figure: float, variance: float) -> int:
    """Return the number of scenarios, from the variance that one of them stands for in the pilot."""
    if wish.scenarios is not None:
        return wish.scenarios
    if wish.precision is None and not auto:
        return PLAIN_COUNT
    aim = wish.precision or DEFAULT_PRECISION * abs(figure)
    needed = 1.5 * variance / aim**2 if aim > 0 and math.isfinite(variance) else math.inf
    if wish.precision is None:
        needed = min(max(needed, 2**14), max(DEFAULT_WORK // dates, 2**15), 2**19)
    elif needed * dates > MOST_WORK:
        raise InputError(
            f"a precision of {aim:g} would take about {needed:.1e} scenarios; ask for "
            f"{aim * math.sqrt(needed * dates / MOST_WORK) * 1.1:.1g} or more"
        )
    count = max(math.ceil(needed), PILOT)
    return 1 << math.ceil(math.log2(count)) if auto else count
