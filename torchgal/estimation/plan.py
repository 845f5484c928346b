"""Choosing how to sample, on a pilot that has no part in the estimate."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.estimation.controls import Martingales, fit_controls
from torchgal.estimation.hedges import hedger, hedging_gains
from torchgal.estimation.losses import Controls, LossTable, Outcome, merged, stacked
from torchgal.estimation.moments import MISCOUNTED
from torchgal.estimation.proposal import PLAIN_SHARE, STRESS_SHARE, Tilted
from torchgal.estimation.surprises import Surprises
from torchgal.estimation.tails import fit_tilt, needs_tilt, stressed
from torchgal.estimation.tilt import Tilt
from torchgal.scenarios import Batch, Precision, Process, Scenarios, Source, Stream, derive_seed, stream
from torchgal.scenarios.horizon import fewer_if_long
from torchgal.scenarios.process import unrolls_its_steps

SCRAMBLES = 32
"""Sobol points come in at least this many independent scrambles, so that their spread gives a steady standard error."""
LARGEST_SCRAMBLE = 2**15
"""A scramble has a power of two of points. Beyond this many, more scrambles are drawn in place of larger ones."""

PILOT = 4096
"""The least pilot: about twenty scenarios for each control variate, in either half."""
PILOT_TAIL = 800
"""A pilot has this many scenarios in the tail that a threshold rests on, which fixes the tail's share to about 3.5%."""
MOST_PILOT = 2**17
"""A pilot's losses and controls are held in memory, so it is no larger than this."""
SECOND_PILOT_SHARE = 1 / 8
"""A second pilot of this share of the sample adds little to the time. It is drawn if it at least doubles the first."""
FIXED_PILOT_SHARE = 0.2
"""The share of fixed scenarios set aside as a pilot. The rest then have a standard error only 12% larger."""
VARIANCE_MARGIN = 4
"""A pilot's variance is raised by this many of its own standard errors, so that a precision is seldom missed."""

PLAIN_COUNT = 50_000
"""The default count of independent scenarios, which is that of Koivu and Pennanen's paper."""
DEFAULT_PRECISION = 3e-4
"""With no count or precision given, "auto" aims at this relative standard error: a bound within about 0.1%..."""
DEFAULT_WORK = 2**24
"""...but draws no more than about this many shocks, which take seconds."""
DEFAULT_CAPS = (2**15, 2**20)
"""That cap lies between these counts, however many shocks a scenario has."""
SHOCK_WORK = 12
"""A shock takes about as long as deciding this many numbers, so the cap falls where decisions take longer."""
DEFAULT_LEAST = 2**14
"""The default count is at least this, for each tilt, so that the diagnosis has tails to read."""

CONTROLLED_LEAST = 2**16
"""A statement's own controls leave little but rare large errors, whose skewness would widen the bound of a small sample.
So they save no scenarios below this count."""

MOST_WORK = 10**11
"""A precision that would take more scenarios × dates than this, which is hours, is refused."""


@dataclass(frozen=True)
class Sampling:
    """How the user asked to sample: the ``method``, and a count of ``scenarios`` or a ``precision`` (a standard error).

    The precision is that of the first target's figure or, with ``paired``, of its difference from the second's.
    """

    method: str = "auto"
    scenarios: int | None = None
    precision: float | None = None
    seed: int = 0
    numbers: Precision = Precision()
    pilot: Scenarios | None = None
    paired: bool = False


class Probe:
    """Stressed scenarios of a stream's process, and their ``outcome``, made when first needed.

    They are absurd by design, so a failure on them is no error: it leaves no outcome, and is kept as the ``fault``.
    """

    def __init__(self, table: LossTable, stream: Stream) -> None:
        self.table, self.stream = table, stream
        self.batch: Batch | None = None
        self.fault: str | None = None

    @cached_property
    def outcome(self) -> Outcome | None:
        try:
            work = self.table.targets[0].problem.decision_work
            self.batch = stressed(self.stream, derive_seed(self.stream.seed, "probe"), work)
            return None if self.batch is None else self.table.observe(self.batch)
        except InputError as error:
            self.batch, self.fault = None, str(error).split(";")[0]
            return None


@dataclass
class Plan:
    """The scenarios of an estimate, and all that is fixed before they are seen.

    The ``pilot`` fixes thresholds. ``coefficients`` (rows, controls) hold for the pilot's thresholds. There is
    no ``probe`` for fixed scenarios, nor for tilted ones, which visit the tails themselves.
    """

    stream: Stream
    pilot: Outcome | None = None
    controls: Controls | None = None
    coefficients: Tensor | None = None
    probe: Probe | None = None

    @property
    def stressed(self) -> Outcome | None:
        return None if self.probe is None else self.probe.outcome


def plan(table: LossTable, source: Source, sampling: Sampling, heavy: Collection[int] = ()) -> Plan:
    """Fix thresholds, proposals, controls and the number of scenarios. The rows ``heavy`` are known to have tails."""
    if isinstance(source, Scenarios):
        return _plan_fixed(table, source, sampling)
    return _Planner(table, source, sampling).plan(heavy)


def _plan_fixed(table: LossTable, source: Scenarios, sampling: Sampling) -> Plan:
    if sampling.precision is not None and not source.exact:
        raise InputError("a precision needs a process to draw from; fixed scenarios are all used, so leave it out")
    if source.exact or not table.piloted:
        return Plan(stream(source, 0, 0, precision=sampling.numbers))
    pilot, source = (
        (sampling.pilot, source) if sampling.pilot is not None else source.split(FIXED_PILOT_SHARE, sampling.seed)
    )
    outcome = merged([table.observe(batch) for batch in stream(pilot, 0, 0, precision=sampling.numbers).chunks()])
    return Plan(stream(source, 0, 0, precision=sampling.numbers), outcome)


def _density_ratios(batch: Batch, decisions: Tensor) -> Tensor | None:
    return batch.controls


def _together(kinds: list[Controls], batch: Batch, decisions: Tensor) -> Tensor:
    """Return several kinds of controls side by side. Each kind is scaled to its first batch, which is a pilot."""
    columns = [found.T for kind in kinds if (found := kind(batch, decisions)) is not None]
    return (torch.cat(columns) if len(columns) > 1 else columns[0]).T


def _controls(table: LossTable, process: Process) -> list[Controls]:
    """Return the kinds of controls. A policy's own hedge leaves the general ones nothing, but for other figures."""
    target, kinds = table.targets[0], list[Controls]()
    if (valuation := target.valuation()) is not None:
        kinds.append(Surprises(process, valuation))
    exposures, allowed = hedger(target.basis.parts), target.problem.allowed
    if exposures is not None and allowed is not None and process.factors == 1:
        kinds.append(partial(hedging_gains, allowed, exposures))
        if len(table.measures) == 1 and len(target.basis) == 1:
            return kinds
    return [Martingales(process.steps, process.factors), *kinds]


class _Planner:
    """Plans for a source from which any number of scenarios can be drawn."""

    def __init__(self, table: LossTable, source: Source, sampling: Sampling) -> None:
        self.table, self.source, self.sampling = table, source, sampling
        self.auto = sampling.method == "auto" and isinstance(source, Process)
        self.tilts: list[Tilt] = []
        self.result = Plan(self.draw("evaluation", sampling.scenarios or PLAIN_COUNT))
        if self.auto and isinstance(source, Process) and source.steps:
            self.result.controls = partial(_together, [*_controls(table, source), *self._own_controls(weighted=False)])

    def draw(self, name: str, count: int) -> Stream:
        """Return at least ``count`` scenarios, which are independent of those of any other ``name``."""
        seed = derive_seed(self.sampling.seed, "evaluate", name)
        unit = 1
        if self.auto and not self.tilts:
            unit = min(2 ** (max(count // SCRAMBLES, 1).bit_length() - 1), LARGEST_SCRAMBLE)
        scrambles = -(-count // unit)
        plain = stream(
            self.source, unit * scrambles, seed, sobol=self.auto, scrambles=scrambles, precision=self.sampling.numbers
        )
        if not self.tilts:
            return plain
        # Targets without a tilt live on the true law, which then gets a tilt's share.
        share = PLAIN_SHARE
        if len(self.tilts) < len(self.table.targets):
            share = max((1 - STRESS_SHARE) / (len(self.tilts) + 1), PLAIN_SHARE)
        return Tilted.like(plain, self.tilts, count, seed, plain=share)

    def plan(self, heavy: Collection[int]) -> Plan:
        result, sampling, table = self.result, self.sampling, self.table
        probe = result.probe = Probe(table, result.stream)
        if not (self.auto or table.piloted or sampling.precision):
            return result
        narrowest = min(measure.risk.tail_share for measure in table.measures)
        size = 2 ** math.ceil(math.log2(max(fewer_if_long(PILOT, self.source.dates), PILOT_TAIL / narrowest)))
        pilot = self.draw("pilot", min(size, MOST_PILOT))
        outcome = self._run(pilot)
        if self.auto and self._find_tails(pilot, outcome, probe, heavy):
            own, result.probe = self._own_controls(weighted=True), None
            result.controls = partial(_together, [_density_ratios, *own]) if own else _density_ratios
            pilot = self.draw("tilted pilot", min(2 * size, MOST_PILOT))
            outcome = self._run(pilot)
        count = self._settle(pilot, outcome)
        # A large sample deserves sharper thresholds, and Sobol's error falls faster than a small pilot can tell.
        size = int(min(SECOND_PILOT_SHARE * count, MOST_PILOT))
        if (table.piloted or sampling.precision) and size >= 2 * pilot.count:
            pilot = self.draw("second pilot", size)
            count = self._settle(pilot, self._run(pilot))
        if sampling.precision is not None and count * self.source.dates > MOST_WORK:
            raise InputError(
                f"a precision of {sampling.precision:g} would take about {count:.1e} scenarios; ask for "
                f"{sampling.precision * math.sqrt(count * self.source.dates / MOST_WORK) * 1.5:.1g} or more"
            )
        result.stream = self.draw("evaluation", math.ceil(count))
        if result.coefficients is None:
            result.controls = None
        return result

    def _own_controls(self, weighted: bool) -> list[Controls]:
        """Return the statement's own controls. Where a precision sets the count, they may take longer to save more."""
        assert isinstance(self.source, Process)
        allowed, thorough = self.table.targets[0].problem.allowed, self.sampling.precision is not None
        if allowed is None or not unrolls_its_steps(self.source):
            return []
        return [*allowed.controls(self.source, weighted, thorough)]

    def _run(self, pilot: Stream) -> Outcome:
        return merged(
            [self.table.observe(batch, self.result.controls) for batch in pilot.chunks(None, self.table.decided)]
        )

    def _find_tails(self, pilot: Stream, outcome: Outcome, probe: Probe, known: Collection[int]) -> bool:
        """Learn a tilt for each target that has tails, and say whether any has."""
        if probe.outcome is None or probe.batch is None:
            return False
        for number, target in enumerate(self.table.targets):
            rows = self.table.rows(number)
            found = needs_tilt(target, outcome.losses[rows], probe.batch, probe.outcome.losses[rows])
            if any(heavy := [each or row in known for row, each in enumerate(found, rows.start)]):
                self.tilts.append(fit_tilt(target, heavy, pilot, derive_seed(self.sampling.seed, "evaluation", number)))
        return bool(self.tilts)

    def _settle(self, pilot: Stream, outcome: Outcome) -> float:
        """Take thresholds and controls from a pilot, and return the number of scenarios that it calls for."""
        result, sampling, series = self.result, self.sampling, self.table.series(outcome)
        terms = residuals = stacked(series, outcome)
        result.pilot, result.coefficients = Outcome(outcome.losses, outcome.log_weight), None
        figure, slope = series[0].linearised(terms[0].mean())
        if not (terms.isfinite().all() and 0 < slope < math.inf):  # the estimate words the fault
            return sampling.scenarios or PLAIN_COUNT
        if outcome.controls is not None:
            coefficients, residuals = fit_controls(outcome.controls, terms, pilot.unit, self.table.first)
            result.coefficients = coefficients if coefficients.any() else None
        if sampling.scenarios is not None or not (self.auto or sampling.precision):
            return sampling.scenarios or PLAIN_COUNT
        errors = slope * residuals[0]
        if sampling.precision is None:
            return self._default_count(_needed(errors / max(DEFAULT_PRECISION * abs(figure), 1e-300), pilot))
        if sampling.paired:
            other = self.table.first[1]
            errors = errors - series[other].linearised(terms[other].mean())[1] * residuals[other]
        least = float(PILOT)
        if self.auto and self._own_controls(weighted=False):
            least = max(min(_needed(slope * terms[0] / sampling.precision, pilot), CONTROLLED_LEAST), least)
        return max(least, _needed(errors / sampling.precision, pilot))

    def _default_count(self, needed: float) -> float:
        assert isinstance(self.source, Process)
        most = min(max(DEFAULT_WORK // (self.source.draws * self.source.factors), DEFAULT_CAPS[0]), DEFAULT_CAPS[1])
        if (work := self.table.targets[0].problem.decision_work) > SHOCK_WORK:
            most = min(most, DEFAULT_WORK * SHOCK_WORK // (self.source.dates * work))
        least = DEFAULT_LEAST * max(len(self.tilts), 1)  # each tilt draws its own share
        most, least = (fewer_if_long(count, self.source.dates, work) for count in (most, least))
        return max(needed if needed < most else most, least)


def _needed(errors: Tensor, pilot: Stream) -> float:
    """Return how many scenarios bring the standard error of ``errors`` to one, with a margin for the pilot's noise.

    It is the variance per scenario: that between the pilot's units, times their size. Sobol's error is taken to fall no
    faster than 1 / √n from the pilot on, which errs on the safe side.
    """
    errors = errors - errors.mean()
    squares = errors.unflatten(0, (-1, pilot.unit)).mean(dim=1).square()
    variance = float(squares.mean() + VARIANCE_MARGIN * squares.std() / math.sqrt(len(squares))) * pilot.unit
    if pilot.origin != "sobol":
        return variance if math.isfinite(variance) else math.inf
    # The largest term grows with the count, so it is taken twice.
    needed = max(variance, 2 * pilot.unit * float(squares.mean())) + 2 * MISCOUNTED * float(errors.max())
    return needed if math.isfinite(needed) else math.inf
