"""The problem at each point of a frontier. Its money and its decisions are the same at all of them."""

from dataclasses import fields, replace
from numbers import Real

from torchgal.errors import InputError
from torchgal.model import Problem, Risk


def _parameters(risk: Risk | None) -> list[str]:
    values = {} if risk is None else {each.name: getattr(risk, each.name) for each in fields(risk) if each.init}
    return [name for name, value in values.items() if isinstance(value, Real) and not isinstance(value, bool)]


def varied(problem: Problem, over: str, value: float) -> Problem:
    """Return the problem with ``value`` as the limit of the constraint ``over``, or as that parameter of its risk.

    A parameter is the objective's if it has one. Otherwise it is that of every constraint and quote that has it, as where
    a price is the least capital that is acceptable.
    """
    names, objective = [each.name for each in problem.measures[1:]], problem.measures[0].risk
    if over in names:
        if problem.quote is not None:
            raise InputError(
                f'the problem\'s figure is a quote, which the limit of "{over}" does not set; vary its risk'
            )
        pairs = zip(names, problem.constraints, strict=True)
        return replace(problem, constraints=[each.limited_to(value) if name == over else each for name, each in pairs])

    def changed(risk: Risk) -> Risk:
        return replace(risk, **{over: value}) if over in _parameters(risk) else risk  # type: ignore[arg-type]

    risks = [objective, problem.quote, *(each.risk for each in problem.constraints)]
    known = list(dict.fromkeys([*names, *(name for risk in risks for name in _parameters(risk))]))
    if over not in known:
        choices = ", ".join(f'"{name}"' for name in known)
        fix = f"this problem has {choices}" if known else "give the problem a constraint, or a risk-averse objective"
        raise InputError(f"a frontier runs over a constraint's name or a parameter of risk, not {over!r:.60}; {fix}")
    problem = replace(problem, quote=problem.quote and changed(problem.quote))
    if over in _parameters(objective):
        return replace(problem, **{"minimize" if problem.sense == "min" else "maximize": changed(objective)})  # type: ignore[arg-type]
    return replace(problem, constraints=[replace(each, risk=changed(each.risk)) for each in problem.constraints])
