"""The top of the page, in plain words: the verdict, the number, its bound, the gap and the checks."""

from dataclasses import replace
from typing import NamedTuple

from torchgal.evaluation import Result
from torchgal.evaluation.result import numbers, stated_gap
from torchgal.feasible import TOLERANCE
from torchgal.model.problem import Measure
from torchgal.report.markup import Html, table, tag

SAMPLING = {
    "sobol": "scrambled Sobol points",
    "independent": "independent draws",
    "importance": "importance sampling",
    "file": "the scenarios given",
    "exact": "the exact law",
}


def meaning(measure: Measure) -> str:
    """Return what a measure's figure is, as a noun phrase."""
    return measure.risk.meaning("cost" if measure.sign > 0 else "outcome", measure.sign)


def mark(text: str, tone: str) -> Html:
    return tag("span", text, kind=f"mark {tone}")


class Check(NamedTuple):
    """A row of the table of checks. The ``tone`` is "good", "care", "bad", or empty for no judgement."""

    question: str
    answer: str
    tone: str
    detail: str


def _reliability(result: Result) -> Check:
    question = "Is the bound reliable?"
    if not result.policy.reliable:
        return Check(question, "No", "bad", "See the warnings.")
    if result.sampling == "exact":
        return Check(question, "Yes", "good", "There is no sampling error.")
    return Check(question, "Yes", "good", "No sign of missed tails or too few scenarios.")


def _feasibility(result: Result) -> Check:
    question, breach = "Are all decisions allowed?", result.max_violation
    if breach is None:
        return Check(question, "Unknown", "", "The problem does not state its limits, so nothing was measured.")
    worst = f"The worst breach is {breach:.1g} of the limits' scale"
    if breach <= TOLERANCE:
        return Check(
            question, "Yes", "good", f"{worst}, which is rounding." if breach else "No breach in any scenario."
        )
    return Check(question, "No", "bad", f"{worst}.")


def _constraints(result: Result, quoted: bool) -> Check:
    question = "Are the constraints shown to hold?"
    failed = ", ".join(f"“{name}”" for name, each in result.constraints.items() if not each.holds)
    if not failed:
        return Check(question, "Yes", "good", "Each at its own 99% bound.")
    if quoted:
        return Check(
            question, "No", "", f"Not shown for {failed}. The figure above is a quote, which stands in for it."
        )
    return Check(question, "No", "care", f"Not shown for {failed}.")


def _convergence(result: Result) -> Check:
    question = "Did training converge?"
    if result.converged:
        return Check(question, "Yes", "good", "The weights have settled.")
    return Check(question, "No", "care", "Better weights may exist. That does not affect the bound.")


def _checks(result: Result, quoted: bool) -> list[Check]:
    checks = [_reliability(result), _feasibility(result)]
    if result.constraints:
        checks.append(_constraints(result, quoted))
    return [*checks, _convergence(result)]


def _verdict(result: Result, checks: list[Check]) -> Html:
    tones = {check.tone for check in checks}
    if "bad" in tones:
        tone, words = "bad", "Do not rely on this number: its bound is not reliable."
    elif result.warnings:
        tone, words = "care", "The bound is reliable, but read the warnings first."
    elif "care" in tones:
        tone, words = "care", "The bound is reliable, but read the checks first."
    else:
        tone, words = "good", "The bound is reliable, and there are no warnings."
    listed = [tag("ul", *(tag("li", text) for text in result.warnings))] if result.warnings else []
    return tag("div", tag("strong", words), *listed, kind=f"verdict {tone}")


def _card(title: str, figure: str, note: str) -> Html:
    return tag("div", tag("small", title), tag("b", figure), tag("small", note))


def _gap(result: Result) -> tuple[str, str, str]:
    """Return the gap as a figure, as a few words and as a sentence."""
    optimum, gap = result.optimum, result.gap
    if optimum is None or gap is None:
        return "Unknown", "the optimum was not bounded" if optimum is None else "see below", str(result.why_no_gap)
    modelled = optimum.under_model
    side, size = "below" if result.sense == "min" else "above", stated_gap(gap, result.relative_gap)
    sentence = (
        f"No policy that meets the problem's terms can be {side} {numbers(optimum)[2]} (method: {optimum.method}), so none "
        f"beats this one by more than {gap:.3g}, with 98% confidence."
    )
    if modelled is not None and modelled.reliable:
        sentence += (
            f" Under a model fitted to the scenarios, and only there, none can be {side} {numbers(modelled)[2]}."
        )
    return size, "at most, with 98% confidence", sentence


def summary(result: Result, measure: Measure, quoted: bool) -> list[Html]:
    """Return the opening of the page. If ``quoted``, the figure is a quote, which stands in for the constraints."""
    # A stored result may not say that its constraints are quoted.
    result = replace(
        result, constraints={name: replace(each, quoted=quoted) for name, each in result.constraints.items()}
    )
    (value, error, bound), checks = numbers(result.policy), _checks(result, quoted)
    better, side = ("Lower", "at most") if result.sense == "min" else ("Higher", "at least")
    gap, brief, sentence = _gap(result)
    if result.sampling == "exact":
        cards = [("Exact figure", value, f"{better.lower()} is better")]
        claim = f"It was computed on all {result.scenarios:,} scenarios of the law, so it has no sampling error."
    else:
        trust = f"the truth is {side} this" if result.policy.reliable else "not reliable"
        cards = [("Estimate", value, f"standard error {error}"), ("99% bound", bound, trust)]
        claim = f"It was estimated on {result.scenarios:,} scenarios that had no part in training. " + (
            f"With 99% confidence the true figure is {side} {bound}."
            if result.policy.reliable
            else f"The true figure may well be worse than the bound of {bound}."
        )
    cards.append(("Gap to the best possible", gap, brief))
    rows = [(question, mark(answer, tone), detail) for question, answer, tone, detail in checks]
    return [
        _verdict(result, checks),
        tag("div", *(_card(*card) for card in cards), kind="cards"),
        tag("p", f"The figure is {meaning(measure)}. {better} is better. {claim}"),
        tag("p", sentence),
        table(["Check", "Answer", ""], rows, range(0)),
        tag("p", "Bounds cover sampling error only. They hold if the scenarios describe the real world.", kind="note"),
    ]
