"""``bound_optimum``: how good the best possible policy can be."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace

from torchgal.errors import InputError, check_choice, check_count, check_number
from torchgal.evaluation import Optimum
from torchgal.evaluation.subject import subject
from torchgal.gradients import with_autograd
from torchgal.model import Policy, Problem
from torchgal.optimum.cuts import CutBound
from torchgal.optimum.dual import Dual
from torchgal.optimum.foresight import Foresight
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.trees import Trees
from torchgal.scenarios import Source, check_source

METHODS: dict[str, Method] = {"cuts": CutBound(), "dual": Dual(), "trees": Trees()}
METHOD_CHOICES = ("auto", *METHODS)
FORESIGHT = Foresight()
"""What stands in for any method on scenarios that do not say what else could have followed each date."""


def _trial(method: Method, request: Request) -> tuple[Tightness, Method] | InputError:
    """Return how tight a method, or perfect foresight in its place, would be; or why it cannot work."""
    try:
        return method.check(request), method
    except InputError as error:
        if not FORESIGHT.suits(request.source):
            return error
    try:
        return FORESIGHT.check(request), FORESIGHT
    except InputError as error:
        return error


def _reasons(errors: Iterable[InputError]) -> str:
    return ". ".join(dict.fromkeys(str(error)[0].upper() + str(error)[1:] for error in errors))


def _choose(name: str, request: Request) -> Method:
    """Return the method of that name, or refuse with the advice of one that would work."""
    check_choice("way to bound the optimum", name, METHOD_CHOICES)
    if not isinstance(request.problem, Problem):
        raise InputError(f"a bound takes a Problem and then a source, not a {type(request.problem).__name__} first")
    check_source(request.source)
    if name != "auto" and not isinstance(asked := _trial(METHODS[name], request), InputError):
        return asked[1]
    trials = {other: _trial(method, request) for other, method in METHODS.items() if other != name}
    working = {other: trial for other, trial in trials.items() if not isinstance(trial, InputError)}
    best = min(working, key=lambda other: working[other][0], default=None)
    errors = [trial for trial in trials.values() if isinstance(trial, InputError)]
    if name == "auto":
        if best is None:
            raise InputError(f"no method can bound this problem's optimum. {_reasons(errors)}")
        return working[best][1]
    if best is not None:
        raise InputError(f'{asked}. Or bound the optimum by "{best}", which suits this problem')
    others = _reasons(error for error in errors if str(error) != str(asked))
    raise InputError(f"{asked}. No other method suits this problem either{'. ' if others else ''}{others}")


def check_method(problem: Problem, source: Source, method: str, branching: Sequence[int] | None = None) -> None:
    """Refuse at once a way of bounding the optimum that cannot work for this problem."""
    _choose(method, Request(problem, source, branching))


@with_autograd
def bound_optimum(
    problem: Problem,
    source: Source,
    method: str = "dual",
    *,
    branching: Sequence[int] | None = None,
    trees: int = 1000,
    seed: int = 0,
    precision: float | None = None,
    policy: Policy | None = None,
) -> Optimum:
    """Return a one-sided 99% bound on the best figure that any policy can reach, on the optimistic side.

    "dual" fits a martingale penalty, and scales to many dates. "trees" solves that many random ``trees`` with the given
    ``branching`` at each date, and suits few dates; an exact law gives its one tree. "cuts" closes in on the optimum
    of a ``Linear`` statement on a finite law, and takes the cuts of a ``policy`` if it has any. "auto" takes the tightest
    method that suits the problem. Sampled scenarios and simulators have no conditional law, so they get the weaker
    perfect-foresight bound. ``precision`` is a standard error for the dual to aim at.

    ``result.with_optimum(...)`` turns the bound into a gap.
    """
    started = time.perf_counter()
    precision = None if precision is None else check_number("precision", precision, above=0)
    request = Request(problem, source, branching, trees, check_count("seed", seed, least=0), precision, policy)
    optimum = _choose(method, request).bound(request)
    return replace(optimum, seconds=time.perf_counter() - started, _subject=subject(problem, source))
