"""The martingale bound: check the problem, tune the law on a pilot, and average fresh paths."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.basis import Basis, simulate
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.model import Problem
from torchgal.model.penalties import Penalised
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.averages import average
from torchgal.optimum.martingale.form import Form, Forms, unknown_risk
from torchgal.optimum.martingale.paths import Paths, Tuning
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.multipliers import best_multipliers
from torchgal.optimum.tilt import error_ahead
from torchgal.optimum.tolls import following
from torchgal.optimum.trials import AGREEMENT, Pounces
from torchgal.optimum.upside import Upside, rare_upside
from torchgal.scenarios import Batch, Process, derive_seed, generator, stream

CHUNK, FEWEST_CHUNKS = 512, 4
PRECISION, WORK = 3e-4, 2**24
"""Unless a precision is asked for, this relative one is the aim. At most about this many branches are drawn, or four
times as many for a precision that was asked for."""
SHARPNESSES, WIDTHS = (1.0, 0.5, 0.25, 0.125), (0.7, 2.0)
"""The pilot chooses among these. It goes on to a lower sharpness as long as that pays."""
TRIES, SEARCH_ERRORS, FLOOR_ERRORS = 8, 1.0, 6.0
"""Each multiplier is tried at so many values, by its pilot's mean less so many standard errors. A floor is taken lower."""
CHECKED_PATHS = 64


def _paths(request: Request) -> Paths:
    problem, process = request.problem, request.source
    trading = None if problem.allowed is None else problem.allowed.as_trading()
    if trading is None or not isinstance(process, Process):
        raise InputError("the martingale bound needs a process, and the hedge of a book")
    return Paths(problem, trading, process)


def _check_money(paths: Paths) -> None:
    """Refuse a problem whose loss is not what is owed less the gains of trading, on some trial strategies."""
    problem, trading = paths.problem, paths.trading
    sample = stream(paths.process, CHECKED_PATHS, derive_seed("trading")).first(CHECKED_PATHS)
    batch = sample.take(0, sample.count).double()
    batch = Batch(batch.values, torch.arange(len(batch)))
    decisions = simulate(Basis(Pounces(paths.allowed, batch, math.inf)), batch)
    positions = decisions.reshape(*decisions.shape[:3], -1)
    stated = paths.idle_loss(batch)
    for t, (held, position) in enumerate(zip([0 * positions[0], *positions], positions, strict=False)):
        fetches, takes, spread = trading.quotes(t, batch.seen(t))
        stated = stated + (position * takes - held * fetches + spread * (position - held).abs()).sum(dim=-1)
    losses = problem.raw_losses(problem.reported, problem.keep(decisions, batch), batch)
    if not (losses - stated).abs().max() <= AGREEMENT * losses.abs().max():
        raise InputError("the martingale bound needs money that is what is owed less the gains of trading, and no more")


def _tune(paths: Paths, form: Form, seed: int, ahead: Tensor | None) -> tuple[Tuning, Tensor]:
    """Return the tuning with the highest mean on a pilot of common random numbers, and its terms."""
    tried: dict[Tuning, Tensor] = {}

    def best_of(tunings: list[Tuning]) -> tuple[Tuning, Tensor]:
        for each in tunings:
            if each not in tried:
                tried[each] = paths.draw(form, CHUNK, each, generator(seed, "pilot"))[0]
        return max(tried.items(), key=lambda pair: float(pair[1].mean().nan_to_num(-math.inf)))

    process, tuning = paths.process, Tuning(ahead=ahead)
    first = Batch({name: value[None] for name, value in process.initial(1, paths.trading.low).items()}, torch.arange(1))
    if paths.trading.quotes(0, first.seen(0))[2].any():
        shadows = [replace(tuning, width=width, fades=fades) for width in WIDTHS for fades in (False, True)]
        tuning = best_of([tuning, *shadows])[0]
    for sharpness in SHARPNESSES:
        if (best := best_of([replace(tuning, sharpness=sharpness)]))[0].sharpness != sharpness:
            break
    return best


def _priced(paths: Paths, forms: Forms, seed: int) -> tuple[Penalised, Tuning, Tensor]:
    """Return the objective with the constraints' best prices, the tuning for those, and the pilot's terms."""
    free, ahead = forms.at(), None
    if forms.limits or (not free.densities.aversion and free.densities.least < free.densities.most):
        ahead = error_ahead(paths.draw(free, CHUNK, Tuning(0.0), generator(seed, "errors"))[1])
    tuning, pilot = _tune(paths, free, seed, ahead)
    if forms.moved_to(float(pilot.mean())):
        tuning, pilot = _tune(paths, free := forms.at(), seed, ahead)
    level = float(pilot.mean())
    penalties, scales = forms.penalties(level), [each.scale for each in forms.limits]
    usual = _tune(paths, forms.at(list(map(min, scales, penalties.caps))), seed, ahead)[0] if scales else tuning

    def bound(multipliers: list[float]) -> float:
        measure = penalties.at(multipliers, lambda: forms.aim.value(level))
        terms = paths.draw(
            forms.at(measure.prices), CHUNK, usual if any(measure.prices) else tuning, generator(seed, "pilot")
        )[0]
        return measure.bound(_low(terms, SEARCH_ERRORS))

    def floor() -> float:
        return forms.aim.value(
            _low(_sample(paths, free, tuning, FEWEST_CHUNKS, derive_seed(seed, "floor")), FLOOR_ERRORS)
        )

    measure = penalties.at(best_multipliers(bound, scales, penalties.caps, TRIES), floor)
    return (
        (measure, *_tune(paths, forms.at(measure.prices), seed, ahead))
        if any(measure.prices)
        else (measure, tuning, pilot)
    )


def _low(terms: Tensor, errors: float) -> float:
    return float(terms.mean() - errors * terms.std() / math.sqrt(len(terms)))


def _sample(paths: Paths, form: Form, tuning: Tuning, chunks: int, seed: int) -> Tensor:
    """Return the terms of fresh paths; the ranks share the chunks."""
    own, parts = ranks.share(chunks), [torch.empty(0, CHUNK, dtype=torch.float64)]
    with ranks.faults_shared(InputError), progress.bar("bounding the optimum", len(own) * CHUNK) as bar:
        for number in own:
            parts.append(paths.draw(form, CHUNK, tuning, generator(seed, number))[0][None])
            bar.update(CHUNK)
    return ranks.join(torch.cat(parts), chunks, own).flatten()


def _upside(paths: Paths, forms: Forms, prices: Sequence[float], draws: int, seed: int) -> Upside:
    """Return the allowance for the hedge's own money, at its whole weight, and for the constraints' other money."""
    sampled, priced = _sampled_part(paths), list(zip(forms.limits, prices, strict=True))
    weight = 1 + sum(price for limit, price in priced if limit.other is None)
    own = rare_upside(sampled, paths.process, [(sampled.reported, weight)], draws, seed)
    if not (others := [(limit.measure, price) for limit, price in priced if price and limit.other is not None]):
        return own
    other = rare_upside(paths.problem, paths.process, [(paths.problem.reported, 0.0), *others], draws, seed)
    return Upside(own.allowance + other.allowance, own.fault or other.fault)


def _sampled_part(paths: Paths) -> Problem:
    """Return the problem whose rare outcomes the paths may miss: where the gains' means are known, only what is owed."""
    problem, process = paths.problem, paths.process
    if process.known_next(process.initial(1, paths.trading.low)) is None or problem.reported.risk.money is None:
        return problem
    risk, money = problem.reported.risk, problem.reported.risk.money
    idle = risk.of(lambda kept, path: problem.reported.sign * money(0 * kept, path))
    return Problem(minimize=idle, allowed=problem.allowed, summary=problem.summary)


class Martingale(Method):
    """Convex duality for a hedge, with any number of instruments and any dependence on the path."""

    takes_precision = True

    def check(self, request: Request) -> Tightness:
        _check_money(_paths(request))
        risk = request.problem.reported.risk
        if not Augmented.suits(risk) and not risk.at_least_mean:
            raise unknown_risk(risk)
        return Tightness.FITTED if Augmented.suits(risk) else Tightness.LOOSE

    def bound(self, request: Request) -> Optimum:
        paths, seed = _paths(request), derive_seed(request.seed, "martingale")
        reference = paths.guided if request.policy is None else following(request.policy)
        forms = Forms(request.problem, paths.process, reference, seed)
        measure, tuning, pilot = _priced(paths, forms, seed)
        error = pilot.std() / math.sqrt(len(pilot))
        figure, worse = measure.figure(torch.stack([pilot.mean(), pilot.mean() + error])).tolist()
        asked = request.aim(figure)
        ratio = pilot.new_tensor(worse - figure) / asked if asked else error / (PRECISION * pilot.mean())
        most = WORK * (4 if request.precision else 1) / ((paths.branches + forms.futures()) * paths.process.dates)
        needed = float((len(pilot) * ratio.square()).nan_to_num(0.0).clamp(max=most))
        losses = _sample(paths, forms.at(measure.prices), tuning, max(math.ceil(needed / CHUNK), FEWEST_CHUNKS), seed)
        upside = _upside(paths, forms, measure.prices, len(losses), seed)
        optimum = average(measure, losses, torch.ones_like(losses), "martingale", as_money=True, upside=upside)
        return optimum.noting(*forms.notes())
