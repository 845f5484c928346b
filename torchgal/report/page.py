"""The report: one HTML page that needs no network and no scripts."""

import os
from pathlib import Path

import torch

from torchgal import __version__, ranks
from torchgal.errors import InputError
from torchgal.estimation import Estimate
from torchgal.evaluation import Result
from torchgal.evaluation.result import numbers
from torchgal.gradients import with_autograd
from torchgal.model import Policy
from torchgal.report import panels
from torchgal.report.margins import margin_panels
from torchgal.report.markup import Html, chart, charts, document, table, tag
from torchgal.report.paths import Paths, Series, quantiles
from torchgal.report.style import Panel
from torchgal.report.summary import SAMPLING, mark, meaning, summary
from torchgal.report.trading import trading_section
from torchgal.scenarios import Source
from torchgal.store import atomic

MOST_CHARTS = 12
"""Of decisions, states and variables, at most this many each are drawn."""
MOST_NAMES = 30
"""Of those that are not drawn, at most this many are named."""


def _rounded(value: float, error: float) -> str:
    """Return a value with as many digits as an estimate with this standard error would get."""
    return numbers(Estimate(value, error, value, True))[0]


def _strategies(result: Result) -> list[Html]:
    rows = panels.active(result.weights)

    def bar(weight: float) -> Html:
        fill = tag("i", kind="short" if weight < 0 else "", style=f"width:{abs(weight / rows[0][1]):.1%}")
        return tag("span", fill, kind="bar")

    words = (
        f"The policy's decision at each date is a weighted sum of the decisions of simpler strategies: {len(rows)} of the "
        f"{len(result.weights)} on offer. The best single one in training was “{result.best_basis.name}”."
    )
    lines = [(name, f"{weight:,.4f}" if abs(weight) >= 5e-5 else f"{weight:.0e}", bar(weight)) for name, weight in rows]
    return [tag("h2", "Strategies and weights"), tag("p", words), table(["Strategy", "Weight", ""], lines, range(1, 2))]


def _finding(gain: Estimate) -> Html:
    if not gain.reliable:
        return mark("gain not reliable", "bad")
    if gain.bound > 0:
        return mark("policy better", "good")
    if gain.estimate + (gain.estimate - gain.bound) < 0:
        return mark("policy seems worse", "bad")
    return mark("the same", "") if gain.estimate == gain.stderr == 0 else mark("no clear difference", "care")


def _starred(figure: Estimate) -> str:
    value = numbers(figure)[0]
    return value if figure.reliable else f"{value} *"


def _gains(result: Result) -> list[Html]:
    rivals = panels.rivals(result)
    rows = [(name, _starred(figure), *numbers(gain), _finding(gain)) for name, figure, gain in rivals]
    words = (
        "The policy and its rivals met the same scenarios. A gain above zero means that the policy is better, and it is "
        "shown to be so where the gain's 99% bound is above zero too."
    )
    if result.constraints:
        words += " Rivals are not held to the constraints."
    parts = [tag("h2", "Gain over each rival"), tag("p", words)]
    parts.append(table(["Rival", "Its figure", "Gain", "Std. error", "99% bound", "Finding"], rows, range(1, 5)))
    if not all(figure.reliable for _, figure, _ in rivals):
        parts.append(tag("p", "* Not reliable: the rival may be worse than this.", kind="note"))
    if any(gain.estimate or gain.bound for _, _, gain in rivals):
        parts.append(chart(panels.gains(result), (5.4, 0.95 + 0.3 * len(rivals))))
    return parts


def _constraints(policy: Policy, result: Result) -> list[Html]:
    measures, rows, notes = policy.problem.measures[1:], [], []
    if not measures:
        return []
    tone = "care" if policy.problem.quote is None else ""
    for measure in measures:
        each = result.constraints[measure.name]
        doubt = "not shown to hold" if each.reliable else "not reliable"
        finding = mark("holds", "good") if each.holds else mark(doubt, tone)
        limit = f"{'≤' if measure.sign > 0 else '≥'} {each.limit:,.6g}"
        rows.append((measure.name, limit, *numbers(each), finding))
        notes.append(
            f"The figure of “{measure.name}” is {meaning(measure)}. Training left it at {each.level:,.6g}, where easing the limit "
            f"improves the objective by {each.multiplier:.3g} for each unit."
        )
        if each.margin:
            notes[-1] += f" Training tightened the limit by a margin of {each.margin:.3g}."
    if result.margin_cost:
        notes.append(f"Training with a margin cost the objective about {result.margin_cost:.3g}.")
    words = "A constraint holds if its 99% bound, on scenarios that had no part in training, is within the limit."
    if policy.problem.quote is not None:
        words += (
            " The figure at the top is the problem's own quote, and not the objective of training. A hedge, for one, is "
            "quoted at the capital that makes it just acceptable, whatever is found here."
        )
    return [
        tag("h2", "Constraints"),
        tag("p", words),
        table(["Constraint", "Limit", "Estimate", "Std. error", "99% bound", "Finding"], rows, range(1, 5)),
        *(tag("p", note, kind="note") for note in notes),
    ]


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:MOST_NAMES])
    return f"{listed}, and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else listed


def _fan_group(kind: str, series: Series, paths: Paths) -> tuple[list[Panel], list[Html]]:
    """Return the charts of the largest series of one kind, and notes that name the others."""
    sizes = [float((values.abs() @ paths.mass).max()) for _, values in series]
    ranked = sorted((at for at, size in enumerate(sizes) if size), key=lambda at: -sizes[at])
    zero, notes = [at for at, size in enumerate(sizes) if not size], []
    for words, left in (("are zero throughout", zero), ("are smaller, and not drawn", ranked[MOST_CHARTS:])):
        if left:
            notes.append(tag("p", f"{kind}s that {words}: {_listed([series[at][0] for at in left])}.", kind="note"))
    shown = [series[at] for at in sorted(ranked[:MOST_CHARTS])]
    titled = [(kind if name == kind.lower() else f"{kind}: {name}", values) for name, values in shown]
    return panels.fans(titled, paths.mass, paths.source.calendar), notes


def _opening(decisions: Series) -> list[Html]:
    """Return the decision at date 0, if it is short and the same in every scenario."""
    first = [(name, values[0]) for name, values in decisions if values[0].any()]
    if not 0 < len(first) <= MOST_CHARTS or not all(torch.allclose(row, row[0]) for _, row in first):
        return []
    size = max(abs(float(row[0])) for _, row in first)
    words = "; ".join(f"{name} = {_rounded(float(row[0]), size / 1000)}" for name, row in first)
    return [tag("p", tag("strong", "At date 0: "), f"{words}.")]


def _fans(paths: Paths) -> list[Html]:
    allowed, year, count = paths.policy.problem.allowed, paths.source.steps_per_year, len(paths.mass)
    words = (
        f"Date by date over {'all' if paths.whole else 'a sample of'} {count:,} scenarios, each counted by its probability. "
        "The light band runs from the 5% to the 95% quantile, and the dark one from 25% to 75%. The solid line is the "
        "median, and the dashed one the mean."
    )
    if count <= panels.FEW:
        words += " Thin lines are the scenarios."
    if year != 1:
        words += f" A year has {year:g} steps."
    states = paths.states()
    if allowed is not None:
        shown = allowed.reported_states([name for name, _ in states])
        states = [(name, values) for name, values in states if name in shown]
    if states:
        words += " A state is read before that date's decision."
    if allowed is not None and allowed.note:
        words += f" {allowed.note}"
    kinds = {"Decision": paths.decisions(), "State": states, "Variable": paths.variables()}
    groups = [_fan_group(kind, series, paths) for kind, series in kinds.items()]
    return [
        tag("h2", "What the policy does"),
        *_opening(kinds["Decision"]),
        tag("p", words),
        charts([panel for drawn, _ in groups for panel in drawn], small=True),
        *(note for _, notes in groups for note in notes),
    ]


def _margins(policy: Policy, source: Source) -> list[Html]:
    if policy.valuation() is None:
        return []
    words = (
        "What one more unit of a state is worth before a date, in the money of the objective, against its level. The other "
        "states are at their means. The curves are read from the policy's cuts, so they are best at levels that it often meets."
    )
    return [tag("h2", "Marginal values"), tag("p", words), charts(margin_panels(policy, source, None, MOST_CHARTS))]


def _outcomes(paths: Paths) -> list[Html]:
    money, mass, sense = paths.outcomes(), paths.mass, paths.policy.problem.sense
    levels, columns = [0.01, 0.05, 0.5, 0.95, 0.99], []
    spreads = [float(((row - row @ mass).square() @ mass).sqrt()) for row in money.values()]
    for row, spread in zip(money.values(), spreads, strict=True):
        values = [float(row @ mass), spread, *quantiles(row, mass, levels).tolist()]
        resolution = max(max(spreads) / 30, 1e-4 * abs(values[0]))  # finer digits are sampling noise
        columns.append([_rounded(value, resolution) for value in values])
    names = ["Mean", "Standard deviation", *("Median" if level == 0.5 else f"{level:.0%} quantile" for level in levels)]
    words = (
        f"The {'cost' if sense == 'min' else 'outcome'} in each of those scenarios, before any risk measure is applied."
    )
    if sense == "min" and any(row.min() < 0 for row in money.values()):
        words += " A negative cost is money received."
    words += " These charts are a description and carry no bound; the rarest outcomes may lie outside them."
    return [
        tag("h2", "Outcomes"),
        tag("p", words),
        charts(panels.outcomes(money, mass, sense)),
        table(["", "Policy", "Best single strategy"], zip(names, *columns, strict=True), range(1, 3)),
    ]


def _convergence(policy: Policy) -> list[Html]:
    fit = policy.fit
    words = (
        f"Training {'converged' if fit.converged else 'did not converge'} in {fit.steps:,} steps. These curves come from "
        "the scenarios that made the policy, so they may flatter it; they can jump where it moved to other scenarios."
    )
    growth = [] if fit.growth is None else [tag("p", str(fit.growth))]
    return [tag("h2", "Convergence"), tag("p", words), *growth, charts(panels.convergence(policy))]


def _reproduction(policy: Policy, result: Result, source: Source, reproduce: str | None) -> list[Html]:
    def sampled(count: int, origin: str) -> str:
        return f"{count:,} scenarios: {SAMPLING.get(origin, origin)}"

    span = "" if source.calendar is None else f" ({source.calendar.labels[0]} to {source.calendar.labels[-1]})"
    rows = [
        ("Source", f"{type(source).__name__}, dates 0 to {source.steps}{span}"),
        ("Training", sampled(policy.fit.scenarios, policy.fit.sampling)),
        ("Evaluation", sampled(result.scenarios, result.sampling)),
        ("Time", ", ".join(f"{name} {seconds:.1f} s" for name, seconds in result.seconds.items())),
        ("Page written by", f"torchgal {__version__}, PyTorch {torch.__version__}"),
    ]
    absent = "No config or command was recorded. Run the same script again, with the same seeds and options."
    return [
        tag("h2", "How to reproduce the run"),
        tag("pre", reproduce) if reproduce else tag("p", absent),
        table(["Item", "Value"], rows, range(0)),
    ]


@with_autograd
def write_report(
    policy: Policy, result: Result, source: Source, path: str | os.PathLike, reproduce: str | None = None
) -> Path:
    """Write the page on which ``result``, the evaluation of ``policy`` on ``source``, is signed off; return its path.

    ``reproduce`` is plain text, such as the config and the command. The file appears whole or not at all.
    """
    if not isinstance(policy, Policy) or not isinstance(result, Result):
        raise InputError("write_report takes a policy, the result of evaluating it, a source and a path, in that order")
    problem, path = policy.problem, Path(path)
    names = {measure.name for measure in problem.measures[1:]}
    if (result.weights, result.sense, set(result.constraints)) != (policy.weights, problem.sense, names):
        raise InputError("this result belongs to another policy; evaluate this one, and report that result")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: give the name of a file, such as report.html, in a folder that exists")
    paths = Paths(policy, source)
    parts = [
        tag("h1", "Policy report"),
        *summary(result, problem.reported, problem.quote is not None),
        *([] if result.trading is None else trading_section(result.trading, source.calendar)),
        *_strategies(result),
        *_gains(result),
        *_constraints(policy, result),
        *_fans(paths),
        *_margins(policy, source),
        *_outcomes(paths),
        *_convergence(policy),
        *_reproduction(policy, result, source, reproduce),
        tag("div", *(tag("small", words) for words in ("Checked by", "Signature", "Date")), kind="sign"),
    ]
    if ranks.leads():
        with atomic(path) as file:
            file.write(document("Policy report", parts).encode())
    return path
