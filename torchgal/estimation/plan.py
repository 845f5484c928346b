"""Choosing how to sample, on a pilot that has no part in the estimate."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchgal.errors import InputError
from torchgal.estimation.controls import Martingales, fit_controls
from torchgal.estimation.panel import Controls, Outcome, Panel, merged, stacked
from torchgal.estimation.proposal import Tilt, Tilted
from torchgal.estimation.tails import fit_tilt, needs_tilt, stressed
from torchgal.estimation.tally import GRAIN
from torchgal.scenarios import Batch, Precision, Process, Scenarios, Source, Stream, derive_seed, stream

SCRAMBLES = 32
"""Sobol points come in at least this many independent scrambles, each of a power of two."""
PILOT = 4096
PILOT_TAIL = 800
"""A pilot is made large enough to have this many scenarios beyond each CVaR threshold."""
MOST_PILOT = 2**17
PLAIN_COUNT = 50_000

DEFAULT_PRECISION = 3e-4
"""With no count or precision given, "auto" aims at this standard error, relative to the figure..."""
DEFAULT_WORK = 2**24
"""...but draws no more than about this many shocks."""

MOST_WORK = 10**11
"""A precision that would take more scenarios × dates than this is refused."""


@dataclass(frozen=True)
class Sampling:
    """A user's wishes: the ``method``, and a count of ``scenarios`` or a ``precision`` (a standard error).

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

    def __init__(self, panel: Panel, stream: Stream) -> None:
        self.panel, self.stream = panel, stream
        self.batch: Batch | None = None
        self.fault: str | None = None

    @cached_property
    def outcome(self) -> Outcome | None:
        try:
            self.batch = stressed(self.stream, derive_seed(self.stream.seed, "probe"))
            return None if self.batch is None else self.panel.observe(self.batch)
        except InputError as error:
            self.batch, self.fault = None, str(error).split(";")[0]
            return None


@dataclass
class Plan:
    """The scenarios of an estimate, and all that is fixed before they are seen.

    The ``pilot`` fixes CVaR thresholds. ``coefficients`` (rows, controls) hold for the pilot's thresholds. There is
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


def plan(panel: Panel, source: Source, wish: Sampling, heavy: Collection[int] = ()) -> Plan:
    """Fix thresholds, proposals, controls and the number of scenarios. The rows ``heavy`` are known to have tails."""
    if isinstance(source, Scenarios):
        return _plan_fixed(panel, source, wish)
    return _Planner(panel, source, wish).plan(heavy)


def _plan_fixed(panel: Panel, source: Scenarios, wish: Sampling) -> Plan:
    if wish.precision is not None and not source.exact:
        raise InputError("a precision needs a process to draw from; fixed scenarios are all used, so leave it out")
    if source.exact or not panel.tails:
        return Plan(stream(source, 0, 0, precision=wish.numbers))
    pilot, source = (wish.pilot, source) if wish.pilot is not None else source.split(0.2, wish.seed)
    outcome = merged([panel.observe(batch) for batch in stream(pilot, 0, 0, precision=wish.numbers).chunks()])
    return Plan(stream(source, 0, 0, precision=wish.numbers), outcome)


def _ratios(batch: Batch, decisions: Tensor) -> Tensor | None:
    return batch.controls


class _Planner:
    """Plans for a source from which any number of scenarios can be drawn."""

    def __init__(self, panel: Panel, source: Source, wish: Sampling) -> None:
        self.panel, self.source, self.wish = panel, source, wish
        self.auto = wish.method == "auto" and isinstance(source, Process)
        self.tilts: list[Tilt] = []
        self.result = Plan(self.draw("evaluation", wish.scenarios or PLAIN_COUNT))
        if self.auto and isinstance(source, Process) and source.steps:
            self.result.controls = Martingales(source.steps, source.factors)

    def draw(self, name: str, count: int) -> Stream:
        """Return at least ``count`` scenarios, which are independent of those of any other ``name``."""
        seed = derive_seed(self.wish.seed, "evaluate", name)
        unit = 1 << min(max(count // SCRAMBLES, 1).bit_length() - 1, 15) if self.auto and not self.tilts else 1
        scrambles = -(-count // unit)
        plain = stream(
            self.source, unit * scrambles, seed, sobol=self.auto, scrambles=scrambles, precision=self.wish.numbers
        )
        if not self.tilts:
            return plain
        # Targets without a tilt live on the true law, which then gets a tilt's share.
        shares = {"plain": max(0.95 / (len(self.tilts) + 1), 0.05)} if len(self.tilts) < len(self.panel.targets) else {}
        return Tilted.like(plain, self.tilts, count, seed, **shares)

    def plan(self, heavy: Collection[int]) -> Plan:
        result, wish, panel = self.result, self.wish, self.panel
        probe = result.probe = Probe(panel, result.stream)
        if not (self.auto or panel.tails or wish.precision):
            return result
        size = 1 << math.ceil(math.log2(max(PILOT, PILOT_TAIL / min(panel.tails.values(), default=1))))
        pilot = self.draw("pilot", min(size, MOST_PILOT))
        outcome = self._run(pilot)
        if self.auto and probe.outcome and probe.batch and self._find_tails(pilot, outcome, probe.batch, heavy):
            result.controls, result.probe = _ratios, None
            pilot = self.draw("tilted pilot", min(2 * size, MOST_PILOT))
            outcome = self._run(pilot)
        count = self._settle(pilot, outcome)
        # A large sample deserves sharper thresholds, and Sobol's error falls faster than a small pilot can tell.
        if (panel.tails or wish.precision) and (size := int(min(count / 8, MOST_PILOT))) >= 2 * pilot.count:
            pilot = self.draw("second pilot", size)
            count = self._settle(pilot, self._run(pilot))
        if wish.precision is not None and count * self.source.dates > MOST_WORK:
            raise InputError(
                f"a precision of {wish.precision:g} would take about {count:.1e} scenarios; ask for "
                f"{wish.precision * math.sqrt(count * self.source.dates / MOST_WORK) * 1.5:.1g} or more"
            )
        result.stream = self.draw("evaluation", math.ceil(count))
        if result.coefficients is None:
            result.controls = None
        return result

    def _run(self, pilot: Stream) -> Outcome:
        return merged([self.panel.observe(batch, self.result.controls) for batch in pilot.chunks()])

    def _find_tails(self, pilot: Stream, outcome: Outcome, probe: Batch, known: Collection[int]) -> bool:
        """Learn a tilt for each target that has tails, and say whether any has."""
        for number, target in enumerate(self.panel.targets):
            rows = self.panel.rows(number)
            found = needs_tilt(target, outcome.losses[rows], probe)
            if any(heavy := [each or row in known for row, each in enumerate(found, rows.start)]):
                self.tilts.append(fit_tilt(target, heavy, pilot, derive_seed(self.wish.seed, "evaluation", number)))
        return bool(self.tilts)

    def _settle(self, pilot: Stream, outcome: Outcome) -> float:
        """Take thresholds and controls from a pilot, and return the number of scenarios that it calls for."""
        result, wish, series = self.result, self.wish, self.panel.series(outcome)
        terms = left = stacked(series, outcome)
        result.pilot, result.coefficients = Outcome(outcome.losses, outcome.log_weight), None
        figure, slope = series[0].line(terms[0].mean())
        if not (terms.isfinite().all() and 0 < slope < math.inf):  # the estimate words the fault
            return wish.scenarios or PLAIN_COUNT
        if outcome.controls is not None:
            coefficients, left = fit_controls(outcome.controls, terms, pilot.unit, self.panel.first)
            result.coefficients = coefficients if coefficients.any() else None
        if wish.scenarios is not None or not (self.auto or wish.precision):
            return wish.scenarios or PLAIN_COUNT
        errors = slope * left[0]
        if wish.precision is None:
            return self._default_count(_needed(errors / max(DEFAULT_PRECISION * abs(figure), 1e-300), pilot))
        if wish.paired:
            other = self.panel.first[1]
            errors = errors - series[other].line(terms[other].mean())[1] * left[other]
        return max(PILOT, _needed(errors / wish.precision, pilot))

    def _default_count(self, needed: float) -> float:
        assert isinstance(self.source, Process)
        most = min(max(DEFAULT_WORK // (self.source.draws * self.source.factors), 2**15), 2**20)
        least = 2**14 * max(len(self.tilts), 1)  # each tilt draws its own share
        return max(needed if needed < most else most, least)


def _needed(errors: Tensor, pilot: Stream) -> float:
    """Return how many scenarios bring the standard error of ``errors`` to one, with a margin for the pilot's noise."""
    errors = errors - errors.mean()
    squares = errors.unflatten(0, (-1, pilot.unit)).mean(dim=1).square()
    variance = float(squares.mean() + 4 * squares.std() / math.sqrt(len(squares))) * pilot.unit
    if pilot.origin != "sobol":
        return variance if math.isfinite(variance) else math.inf
    # The largest term grows with the count, so it is taken twice.
    needed = max(variance, 2 * pilot.unit * float(squares.mean())) + 2 * GRAIN * float(errors.max())
    return needed if math.isfinite(needed) else math.inf
