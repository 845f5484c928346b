"""The top of the page, in plain words: the verdict, the number, its bound, the gap and the checks."""

from dataclasses import replace

from torchgal.evaluation import Result
from torchgal.evaluation.result import numbers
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


def _checks(result: Result, quoted: bool) -> list[tuple[str, str, str, str]]:
    """Return each check's question, answer, tone and detail."""

    def check(question: str, passed: bool, detail: str, otherwise: str, tone: str) -> tuple[str, str, str, str]:
        return (question, "Yes", "good", detail) if passed else (question, "No", tone, otherwise)

    sound = (
        "There is no sampling error." if result.sampling == "exact" else "No sign of missed tails or too few scenarios."
    )
    checks = [check("Is the bound reliable?", result.policy.reliable, sound, "See the warnings.", "bad")]
    question = "Are all decisions allowed?"
    if result.max_violation is None:
        checks.append((question, "Unknown", "", "The problem does not state its limits, so nothing was measured."))
    else:
        worst = f"The worst breach is {result.max_violation:.1g} of the limits' scale"
        fine = f"{worst}, which is rounding." if result.max_violation else "No breach in any scenario."
        checks.append(check(question, result.max_violation <= TOLERANCE, fine, f"{worst}.", "bad"))
    if result.constraints:
        failed = ", ".join(f"“{name}”" for name, each in result.constraints.items() if not each.holds)
        detail = f"Not shown for {failed}." + " The figure above is a quote, which stands in for it." * quoted
        question, tone = "Are the constraints shown to hold?", "" if quoted else "care"
        checks.append(check(question, not failed, "Each at its own 99% bound.", detail, tone))
    late = "Better weights may exist. That does not affect the bound."
    return [*checks, check("Did training converge?", result.converged, "The weights have settled.", late, "care")]


def _verdict(result: Result, tones: set[str]) -> Html:
    if "bad" in tones:
        tone, words = "bad", "Do not rely on this number: its bound is not reliable."
    elif result.warnings or "care" in tones:
        tone, words = (
            "care",
            f"The bound is reliable, but read the {'warnings' if result.warnings else 'checks'} first.",
        )
    else:
        tone, words = "good", "The bound is reliable, and there are no warnings."
    listed = [tag("ul", *(tag("li", text) for text in result.warnings))] if result.warnings else []
    return tag("div", tag("strong", words), *listed, kind=f"verdict {tone}")


def _gap(result: Result) -> tuple[str, str, str]:
    """Return the gap as a figure, as a few words and as a sentence."""
    optimum, gap = result.optimum, result.gap
    if optimum is None or gap is None:
        return "Unknown", "the optimum was not bounded" if optimum is None else "see below", str(result.why_no_gap)
    side, size = "below" if result.sense == "min" else "above", f"{gap:.3g}"
    if (share := result.relative_gap) is not None:
        size = f"{share:.2%}" if share >= 1e-4 or not share else "0.01%"
    sentence = (
        f"No policy that meets the problem's terms can be {side} {numbers(optimum)[2]} (method: {optimum.method}), so none "
        f"beats this one by more than {gap:.3g}, with 98% confidence."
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
        _verdict(result, {tone for _, _, tone, _ in checks}),
        tag("div", *(tag("div", tag("small", a), tag("b", b), tag("small", c)) for a, b, c in cards), kind="cards"),
        tag("p", f"The figure is {meaning(measure)}. {better} is better. {claim}"),
        tag("p", sentence),
        table(["Check", "Answer", ""], rows, range(0)),
        tag("p", "Bounds cover sampling error only. They hold if the scenarios describe the real world.", kind="note"),
    ]
