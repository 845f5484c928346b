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
from torchgal.optimum.martingale import Martingale
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.slopes import Slopes
from torchgal.optimum.trees import Trees
from torchgal.scenarios import Process, Scenarios, Source, autoregression, check_source
from torchgal.scenarios.process import unrolls_its_steps

METHODS: dict[str, tuple[Method, ...]] = {
    "cuts": (CutBound(),),
    "dual": (Slopes(), Dual()),
    "martingale": (Martingale(),),
    "trees": (Trees(),),
}
"""Under each name, the first method that suits a request takes it."""
METHOD_CHOICES = ("auto", *METHODS)
FORESIGHT = Foresight()
"""What stands in for any method on scenarios that do not say what else could have followed each date."""
SHORT_OF_PRECISION = 1.5
"""A standard error this many times the one that was aimed at is worth a note."""


def _checked(method: Method, request: Request) -> tuple[Tightness, Method] | InputError:
    try:
        return method.check(request), method
    except InputError as error:
        return error


def _trial(name: str, request: Request) -> tuple[Tightness, Method] | InputError:
    """Return how tight a method, or perfect foresight in its place, would be; or why it cannot work."""
    trial = _checked(next(method for method in METHODS[name] if method.suits(request)), request)
    return _checked(FORESIGHT, request) if isinstance(trial, InputError) and FORESIGHT.suits(request) else trial


def _reasons(errors: Iterable[InputError]) -> str:
    return ". ".join(dict.fromkeys(str(error)[0].upper() + str(error)[1:] for error in errors))


def _choose(name: str, request: Request) -> Method:
    """Return the method of that name, or refuse with the advice of one that would work."""
    check_choice("way to bound the optimum", name, METHOD_CHOICES)
    if not isinstance(request.problem, Problem):
        raise InputError(f"a bound takes a Problem and then a source, not a {type(request.problem).__name__} first")
    request.problem.check_unchanged()
    check_source(request.source)
    if isinstance(request.source, Process) and not unrolls_its_steps(request.source):
        raise InputError(
            "the process's unroll gives other paths than its steps, so a bound that branches on them would be false; "
            "make the change in its step, or draw the scenarios from a Simulator"
        )
    if name != "auto" and not isinstance(asked := _trial(name, request), InputError):
        return asked[1]
    trials = {other: _trial(other, request) for other in METHODS if other != name}
    working = {other: trial for other, trial in trials.items() if not isinstance(trial, InputError)}
    best = min(working, key=lambda other: working[other][0], default=None)
    errors = [trial for trial in trials.values() if isinstance(trial, InputError)]
    if name == "auto":
        if best is None and isinstance(_checked(FORESIGHT, request), InputError):
            raise InputError(f"no method can bound this problem's optimum. {_reasons(errors)}")
        return FORESIGHT if best is None else working[best][1]
    if best is not None:
        raise InputError(f'{asked}. Or bound the optimum by "{best}", which suits this problem')
    others = _reasons(error for error in errors if str(error) != str(asked))
    raise InputError(f"{asked}. No other method suits this problem either{'. ' if others else ''}{others}")


def _beside_a_model(foresight: Optimum, request: Request) -> Optimum:
    """Return the bound on sampled scenarios, with the tighter one under a model that is fitted to them."""
    assert isinstance(request.source, Scenarios)
    try:
        modelled = replace(request, source=autoregression.autoregression(request.source), policy=None)
        found = _choose("auto", modelled).bound(modelled)
    except InputError as error:
        return foresight.noting(f"No bound under a fitted model is offered: {str(error).split(';')[0]}.")
    return replace(foresight, under_model=found).noting(
        f"The optimum under a fitted model is that of {autoregression.NAME}. It holds for that model and not for the "
        "scenarios' own law, so no gap rests on it."
    )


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
    of a ``Linear`` statement on any process, and takes the cuts of a ``policy`` if it has any. "martingale" prices a
    hedged book under a law that makes trading worthless. "auto" takes the tightest method that suits the problem.
    Sampled scenarios and simulators have no conditional law, so they get the weaker perfect-foresight bound;
    "auto" adds the bound ``under_model``, for a process that it fits to the scenarios.
    ``precision`` is a standard error for the dual to aim at, as long as that would narrow the gap of any ``policy``.

    ``result.with_optimum(...)`` turns the bound into a gap.
    """
    started = time.perf_counter()
    precision = None if precision is None else check_number("precision", precision, above=0)
    request = Request(problem, source, branching, trees, check_count("seed", seed, least=0), precision, policy)
    chosen = _choose(method, request)
    optimum = chosen.bound(request)
    if method == "auto" and chosen is FORESIGHT and isinstance(source, Scenarios) and not source.exact:
        optimum = _beside_a_model(optimum, request)
    if (
        precision is not None
        and chosen.takes_precision
        and optimum.stderr > SHORT_OF_PRECISION * request.aim(optimum.estimate)
    ):
        optimum = optimum.noting(
            f"The bound on the optimum used all its work before it reached the precision {precision:g}."
        )
    return replace(optimum, seconds=time.perf_counter() - started, _subject=subject(problem, source))
