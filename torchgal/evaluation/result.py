"""What an evaluation found, as data and as a table."""

import math
import textwrap
from dataclasses import InitVar, asdict, dataclass, field, replace
from typing import Any

from torchgal.errors import InputError
from torchgal.estimation import Estimate
from torchgal.evaluation.subject import OTHER_SOURCE, Subject
from torchgal.evaluation.trading import INTRINSIC, Trading
from torchgal.files.display import data_frame, html_table
from torchgal.model import Growth
from torchgal.store import FORMAT

CROSSING = 1e-6
"""Bounds that pass each other by less than this share of their size only touch, up to rounding."""
SAME_VALUE = 0.01
"""A fixed schedule whose figure is within this share of its value on the curve bears no charge for risk."""
LISTED = 6
"""A printed result names this many strategies, so that it fits a screen."""
FAILED = "The bound on the optimum is worse than the policy's own bound, so one of the two has failed."


def stated_gap(gap: float, share: float | None) -> str:
    """Return a gap as a percentage, which is rounded up so as not to overstate the policy; or else in money."""
    return f"{gap:.3g}" if share is None or not share <= 1 else f"{math.ceil(round(1e4 * share, 6)) / 1e4:.2%}"


@dataclass(frozen=True)
class Named(Estimate):
    name: str


@dataclass(frozen=True)
class Baseline(Estimate):
    """A rival's figures, and the policy's ``gain`` over it on common scenarios."""

    gain: Estimate


@dataclass(frozen=True)
class ConstraintEstimate(Estimate):
    """A constraint out of sample. It ``holds`` if a reliable ``bound`` is within the ``limit``.

    ``level``, ``multiplier`` and ``margin`` are from training.

    It is ``quoted`` if the policy's figure is a quote, such as the
    capital at which the constraint is just met, whose own bound answers for it.
    """

    limit: float
    holds: bool
    level: float
    multiplier: float
    quoted: bool = False
    margin: float = 0.0


@dataclass(frozen=True)
class Optimum(Estimate):
    """A bound on the best possible figure, on the optimistic side, and the ``method`` that gave it.

    Sampled scenarios may also have a bound ``under_model``, which holds only for a process that was fitted to them.
    """

    method: str
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    under_model: "Optimum | None" = None
    _subject: InitVar[Subject | None] = None

    def __post_init__(self, subject: Subject | None) -> None:
        object.__setattr__(self, "_subject", subject)  # no field, so that ``asdict`` gives plain data
        if isinstance(self.under_model, dict):  # as it is stored
            object.__setattr__(self, "under_model", Optimum(**self.under_model))

    def noting(self, *notes: str) -> "Optimum":
        return replace(self, notes=[*self.notes, *notes])

    def doubted(self, reason: str) -> "Optimum":
        """Return the same bound, marked as not reliable for this reason."""
        return replace(
            self, reliable=False, notes=[f"The bound on the optimum is not reliable: {reason}.", *self.notes]
        )


@dataclass(frozen=True, repr=False)
class Result:
    """A policy's figures on scenarios that it has never seen, in the user's units and sign."""

    sense: str
    policy: Estimate
    best_basis: Named
    baselines: dict[str, Baseline]
    gain: Estimate
    constraints: dict[str, ConstraintEstimate]
    weights: dict[str, float]
    max_violation: float | None
    converged: bool
    scenarios: int
    sampling: str
    seconds: dict[str, float]
    warnings: list[str]
    optimum: Optimum | None = None
    marginal_values: dict[str, float] = field(default_factory=dict)
    """What one more unit of each state is worth before date 0, if the policy acts on cuts."""
    margin_cost: float | None = None
    """What the constraints' margins cost the objective on the training scenarios, if training left any."""
    trading: Trading | None = None
    """Intrinsic and extrinsic value, deltas, volumes and triggers, if the problem has a baseline named "intrinsic"."""
    growth: Growth | None = None
    """How growth ended, if the basis was grown."""
    _subject: InitVar[Subject | None] = None

    def __post_init__(self, subject: Subject | None) -> None:
        object.__setattr__(self, "_subject", subject)  # no field, so that ``asdict`` gives plain data

    @property
    def why_no_gap(self) -> str | None:
        """Why no gap can be stated, as a sentence; None if one is."""
        if self.optimum is None:
            return "The optimum was not bounded, so a better policy may exist."
        reasons = [
            f'the policy is not shown to meet "{name}"'
            for name, each in self.constraints.items()
            if not (each.holds or each.quoted)
        ]
        if not self.policy.reliable:
            reasons.append("the policy's bound is not reliable")
        if not self.optimum.reliable:
            reasons.append("the bound on the optimum is not reliable")
        if self._crossed:
            reasons.append("the two bounds cross")
        return f"No gap to the best possible is stated: {', and '.join(reasons)}." if reasons else None

    @property
    def gap(self) -> float | None:
        """The distance between the two 99% bounds: with 98% confidence, no policy is better than this one by more.

        It is None unless both bounds are reliable, they do not cross, and the policy's constraints are shown to hold.
        """
        return None if self.why_no_gap else max(self._distance, 0.0)

    @property
    def relative_gap(self) -> float | None:
        """The gap as a share of the smaller bound in size, or None if there is no gap or that bound is zero."""
        size = min(abs(self.policy.bound), abs(self.optimum.bound)) if self.optimum else 0.0
        return self.gap / size if self.gap is not None and size else None

    @property
    def _distance(self) -> float:
        assert self.optimum is not None
        return (self.policy.bound - self.optimum.bound) * (1.0 if self.sense == "min" else -1.0)

    @property
    def _crossed(self) -> bool:
        assert self.optimum is not None
        return self._distance < -CROSSING * max(abs(self.policy.bound), abs(self.optimum.bound), CROSSING)

    def with_optimum(self, optimum: Optimum) -> "Result":
        """Return the result with a bound on the optimum of the same problem, and so, if it is earned, with a gap."""
        if not isinstance(optimum, Optimum):
            raise InputError(f"with_optimum takes what bound_optimum returns, not a {type(optimum).__name__}")
        ours, theirs = vars(self).get("_subject"), vars(optimum).get("_subject")
        if ours and theirs:
            if difference := ours.difference(theirs):
                optimum = optimum.doubted(f"it belongs to another problem than the policy's ({difference})")
            elif ours.origin != theirs.origin and OTHER_SOURCE not in optimum.notes:
                optimum = optimum.noting(OTHER_SOURCE)
        outdated = [] if self.optimum is None else [*self.optimum.notes, FAILED]
        warnings = [*(text for text in self.warnings if text not in outdated), *optimum.notes]
        result = replace(self, optimum=optimum, warnings=warnings, seconds=self.seconds | {"optimum": optimum.seconds})
        if (
            result._crossed
            and optimum.reliable
            and all(each.holds or each.quoted for each in self.constraints.values())
        ):
            warnings.append(FAILED)
        return result

    def to_dict(self) -> dict[str, Any]:
        """Return the content of ``result.json``."""
        gaps = {"gap": self.gap, "relative_gap": self.relative_gap, "why_no_gap": self.why_no_gap}
        return {"format": FORMAT, **asdict(self), **gaps}

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "Result":
        """Return the result that a ``result.json`` holds."""
        data = {"growth": None, "margin_cost": None, "marginal_values": {}, "trading": None} | data
        known = {name: data[name] for name in Result.__dataclass_fields__ if name[0] != "_"}
        known["policy"], known["gain"] = Estimate(**data["policy"]), Estimate(**data["gain"])
        known["best_basis"] = Named(**data["best_basis"])
        known["baselines"] = {k: Baseline(**v | {"gain": Estimate(**v["gain"])}) for k, v in data["baselines"].items()}
        known["constraints"] = {name: ConstraintEstimate(**each) for name, each in data["constraints"].items()}
        known["optimum"] = data["optimum"] and Optimum(**data["optimum"])
        known["trading"] = data["trading"] and Trading.from_dict(data["trading"])
        known["growth"] = data["growth"] and Growth(**data["growth"])
        return Result(**known)

    def _rows(self) -> list[tuple[str, Estimate]]:
        rows: list[tuple[str, Estimate]] = [("policy", self.policy), ("best basis strategy", self.best_basis)]
        rows += [*self.baselines.items(), ("gain over best basis", self.gain), *self.constraints.items()]
        if self.trading is not None:
            schedule, value = self.baselines[INTRINSIC], self.trading.intrinsic.estimate
            # Under risk aversion the schedule is worth less than on the curve, and only its own row is comparable.
            if math.isclose(
                schedule.estimate, value, rel_tol=SAME_VALUE, abs_tol=3 * abs(schedule.estimate - schedule.bound)
            ):
                rows = [row for row in rows if row[1] is not schedule]
                rows += [("intrinsic value", self.trading.intrinsic), ("extrinsic value", self.trading.extrinsic)]
        rows += [(f"optimum ({self.optimum.method})", self.optimum)] if self.optimum else []
        if self.optimum and self.optimum.under_model:
            rows.append((f"optimum under a fitted model ({self.optimum.under_model.method})", self.optimum.under_model))
        return rows

    def to_frame(self) -> Any:
        """Return the printed table as a pandas frame, with the limits of any constraints and whether they hold."""
        rows = self._rows()
        keys = ["estimate", "stderr", "bound", "reliable", *(["limit", "holds"] if self.constraints else [])]
        columns = {key: [vars(figure).get(key) for _, figure in rows] for key in keys}
        return data_frame({"figure": [name for name, _ in rows], **columns}, ["figure"])

    def _repr_html_(self) -> str:
        rows = [[name, *numbers(figure), "" if figure.reliable else "not reliable"] for name, figure in self._rows()]
        notes = [line for line in self._remarks() if line] + [f"Warning: {text}" for text in self.warnings]
        page = html_table(["", "estimate", "std. error", "99% bound", ""], rows, (" ".join(t.split()) for t in notes))
        return page if self.trading is None else page + self.trading._repr_html_()

    def __repr__(self) -> str:
        warnings = [textwrap.fill(f"Warning: {text}", 110, subsequent_indent="  ") for text in self.warnings]
        trading = [] if self.trading is None else self.trading.lines()
        return "\n".join([*table(self._rows()), "", *trading, *self._remarks(), *warnings])

    def _remarks(self) -> list[str]:
        lines = []
        count = (
            "the exact law" if self.sampling == "exact" else f"{self.scenarios:,} unseen scenarios ({self.sampling})"
        )
        lines.append(f"{'Lower' if self.sense == 'min' else 'Higher'} is better. Evaluated on {count}.")
        for name, each in self.constraints.items():
            verdict = "holds" if each.holds else "is not shown to hold"
            margin = f", margin {each.margin:.3g}" if each.margin else ""
            lines.append(f'"{name}" {verdict}: limit {each.limit:.6g}{margin}, multiplier {each.multiplier:.4g}.')
        if self.margin_cost:
            lines.append(f"Training with a margin cost the objective about {self.margin_cost:.3g}.")
        if self.growth is not None and not self.growth.fell_short:  # or else it is among the warnings
            lines.append(textwrap.fill(str(self.growth), 110, subsequent_indent="  "))
        if self.gap is not None:
            lines.append(f"Within {stated_gap(self.gap, self.relative_gap)} of the best possible, at 98% confidence.")
        elif self.optimum is not None:
            lines.append(textwrap.fill(str(self.why_no_gap), 110, subsequent_indent="  "))
        active = sorted((pair for pair in self.weights.items() if pair[1]), key=lambda pair: -abs(pair[1]))
        lines += [
            f"Best basis strategy: {self.best_basis.name}",
            f"{len(active)} of {len(self.weights)} strategies are active:",
        ]
        lines += [f"  {weight:>9.4g}  {name}" for name, weight in active[:LISTED]]
        if len(active) > LISTED:
            lines.append(f"  {'':>9}  and {len(active) - LISTED} more")
        if self.marginal_values:
            worth = ", ".join(f"{name} {value:.5g}" for name, value in self.marginal_values.items())
            lines.append(textwrap.fill(f"Marginal values at the start: {worth}.", 110, subsequent_indent="  "))
        breach = "not measured" if self.max_violation is None else f"{self.max_violation:.1g}"
        times = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in self.seconds.items())
        lines.append(
            f"Training {'converged' if self.converged else 'did not converge'}. Worst violation: {breach}. Time: {times}."
        )
        return lines


def numbers(figure: Estimate) -> list[str]:
    """Return the estimate, standard error and bound as text, to the digits that the error supports."""
    size = max(abs(figure.estimate), abs(figure.bound))
    error = max(figure.stderr, 1e-6 * size)
    places = 1 - math.floor(math.log10(error)) if 0 < error < math.inf else 0
    if places > 9 or size >= 1e12:
        return [f"{figure.estimate:.5e}", f"{figure.stderr:.1e}", f"{figure.bound:.5e}"]
    return [f"{value:,.{max(places, 0)}f}" for value in (figure.estimate, figure.stderr, figure.bound)]


def table(rows: list[tuple[str, Estimate]]) -> list[str]:
    """Return named estimates as aligned lines of text."""
    cells = [["", "estimate", "std. error", "99% bound"], *([name, *numbers(figure)] for name, figure in rows)]
    widths = [max(len(row[column]) for row in cells) for column in range(4)]
    flags = ["", *("" if figure.reliable else "  not reliable" for _, figure in rows)]
    return [
        row[0].ljust(widths[0])
        + "".join(cell.rjust(width + 3) for cell, width in zip(row[1:], widths[1:], strict=True))
        + flag
        for row, flag in zip(cells, flags, strict=True)
    ]
