"""Racing the basis against an exact rule, on growing samples (Maron and Moore 1994).

Dynamic programming on the whole state gives the best strategy there is, so a sample need only confirm it. Every strategy
runs on every sample, and the weights are the optimum of the one that is reported: what is saved is scenarios.
"""

from functools import partial

import torch

from torchgal.basis import Basis
from torchgal.dynamic import CutValue, GridValue, suited
from torchgal.estimation import Target
from torchgal.scenarios import Process
from torchgal.scenarios.horizon import fewer_if_long
from torchgal.training.growth.columns import WORTHWHILE, candidate
from torchgal.training.growth.sources import proposers
from torchgal.training.solving.fitting import Fitter, Mix

FIRST_DECISIONS = 2**24
"""The first sample takes about this many decisions, which is a fraction of a second..."""
SCENARIO_COST = 32
"""...where drawing a scenario counts as this many strategies..."""
FIRST_SCENARIOS = (256, 4096)
"""...and has between this many scenarios, or fewer on a very long horizon."""
UNOPPOSED = 4
"""With no rival the sample only checks the rule and gives a rough figure, so it takes this many times less work."""
GROWTH = 4
"""Each sample is this many times the last, so all the earlier ones add a third to its time."""


def _is_open(fitter: Fitter) -> bool:
    """Say whether the sample's size is ours to choose, and a grid or cuts would solve the whole problem."""
    problem, settings = fitter.problem, fitter.settings
    if not (settings.races and isinstance(fitter.source, Process)) or "rules" in fitter.journal.results:
        return False
    if problem.constraints or problem.quote is not None or not problem.weights.bounded:
        return False
    kind = suited(problem, fitter.source)
    return kind is not None and issubclass(kind, GridValue | CutValue) and problem.reported.risk.aversion_by_date() == 0


def _has_won(fitter: Fitter, mix: Mix) -> bool:
    """Say whether the last strategy has all the weight, and leads each rival by a standard error, as growth asks."""
    if mix.weights[:-1].any():
        return False
    sample = fitter.sample("training", mix.basis, [])
    tangent = sample.linearise(0, mix.weights)
    slopes = sample.join(tangent.jacobian(torch.arange(len(mix.basis), device=mix.weights.device)))
    harm, size = slopes - slopes[-1], sample.join(tangent.loss).mean().abs()
    return bool((harm.mean(dim=1) - harm.std(dim=1) / sample.count**0.5 >= -WORTHWHILE * size).all())


def _log(fitter: Fitter, mix: Mix) -> None:
    reported = fitter.problem.reported
    if len(mix.basis) == 1:  # the sample chose nothing, so it is as good as another
        value = fitter.sample("training", mix.basis, []).single_values()[0, 0]
    else:
        target = Target("the mix", fitter.problem, *mix.active(), [reported])
        losses = torch.cat([target.run(batch)[0][0] for batch in fitter.stream("validation", []).chunks()])
        value = reported.risk.value(losses, torch.zeros_like(losses).log_softmax(dim=0))
    figure = float(reported.figure(value))
    fitter.journal.log({"objective/validation": figure, "growth/validation": figure, "growth/active": 1.0})


def race(fitter: Fitter, rules: Basis) -> tuple[Fitter, Mix] | None:
    """Return the fitter of the first sample on which an exact rule clearly wins, and its mix; or None if there is none.

    The rule is growth's first candidate, so growth does not fit it again.
    """
    if not _is_open(fitter):
        return None
    part = candidate(fitter, rules, proposers(fitter, rules)[0], None, number=1, rounds=0)
    if part is None or not part.exhaustive:
        return None
    decisions = FIRST_DECISIONS if len(rules) else FIRST_DECISIONS // UNOPPOSED
    work = max(len(rules) + SCENARIO_COST, (len(rules) + 1) * fitter.problem.decision_work)
    affordable = decisions // (fitter.source.dates * work)
    fewest = fewer_if_long(FIRST_SCENARIOS[0], fitter.source.dates)
    count = min(max(1 << max(affordable.bit_length() - 1, 0), fewest), FIRST_SCENARIOS[1])
    while count < fitter.settings.scenarios:
        heat, step = fitter.on_fewer(count, doubtful=not len(rules)), f"race {count}"
        mix = heat.fit(step, rules + part, [])
        if fitter.journal.once(f"{step}/verdict", partial(_has_won, heat, mix)):
            fitter.journal.once(f"{step}/log", partial(_log, heat, mix))
            return heat, mix
        count *= GROWTH
    return None
