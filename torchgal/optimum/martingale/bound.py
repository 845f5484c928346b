"""The martingale bound: check the problem, tune the law on a pilot, and average fresh paths."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.basis import Basis, simulate
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.model import Problem
from torchgal.optimum.averages import average
from torchgal.optimum.martingale.paths import Paths, Tuning
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.pathwise import NO_CONSTRAINTS
from torchgal.optimum.trials import AGREEMENT, Pounces
from torchgal.optimum.upside import rare_upside
from torchgal.scenarios import Batch, Process, derive_seed, generator, stream

CHUNK, FEWEST_CHUNKS = 512, 4
PRECISION, WORK = 3e-4, 2**24
"""Unless a precision is asked for, this relative one is the aim. At most about this many branches are drawn, or four
times as many for a precision that was asked for."""
SHARPNESSES, WIDTHS = (0.5, 1.0), (0.7, 2.0)
"""The pilot chooses among these."""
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


def _error_ahead(errors: Tensor) -> Tensor:
    """Return for each step the line (steps, 2) that predicts the size of all later errors from its own."""
    later = (errors.square().flip(0).cumsum(dim=0).flip(0) - errors.square()).clamp(min=0).sqrt()
    centred = errors - errors.mean(dim=1, keepdim=True)
    slope = ((centred * later).mean(dim=1) / centred.square().mean(dim=1)).nan_to_num(0, 0, 0).clamp(min=0)
    slope = slope.minimum((later.mean(dim=1) / errors.mean(dim=1)).nan_to_num(0, 0, 0))
    return torch.stack([later.mean(dim=1) - slope * errors.mean(dim=1), slope], dim=1)


def _tune(paths: Paths, seed: int) -> tuple[Tuning, Tensor]:
    """Return the tuning with the highest mean on a pilot of common random numbers, and its terms."""
    tried: dict[Tuning, Tensor] = {}

    def best_of(tunings: list[Tuning]) -> tuple[Tuning, Tensor]:
        for each in tunings:
            if each not in tried:
                tried[each] = paths.draw(CHUNK, each, generator(seed, "pilot"))[0]
        return max(tried.items(), key=lambda pair: float(pair[1].mean().nan_to_num(-math.inf)))

    densities, process, tuning = paths.densities, paths.process, Tuning()
    if not densities.aversion and densities.least < densities.most:
        tuning = Tuning(ahead=_error_ahead(paths.draw(CHUNK, Tuning(0.0), generator(seed, "errors"))[1]))
    first = Batch({name: value[None] for name, value in process.initial(1, paths.trading.low).items()}, torch.arange(1))
    if paths.trading.quotes(0, first.seen(0))[2].any():
        shadows = [replace(tuning, width=width, fades=fades) for width in WIDTHS for fades in (False, True)]
        tuning = best_of([tuning, *shadows])[0]
    return best_of([replace(tuning, sharpness=each) for each in SHARPNESSES])


def _sample(paths: Paths, tuning: Tuning, chunks: int, seed: int) -> Tensor:
    """Return the terms of fresh paths; the ranks share the chunks."""
    own, parts = ranks.share(chunks), [torch.empty(0, CHUNK, dtype=torch.float64)]
    fault = None
    with progress.bar("bounding the optimum", len(own) * CHUNK) as bar:
        try:
            for number in own:
                parts.append(paths.draw(CHUNK, tuning, generator(seed, number))[0][None])
                bar.update(CHUNK)
        except InputError as error:
            fault = error
    ranks.raise_any(fault)
    return ranks.join(torch.cat(parts), chunks, own).flatten()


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
        _check_money(paths := _paths(request))
        return Tightness.FITTED if _has_dual_form(paths) else Tightness.LOOSE

    def bound(self, request: Request) -> Optimum:
        paths, problem, seed = _paths(request), request.problem, derive_seed(request.seed, "martingale")
        tuning, pilot = _tune(paths, seed)
        aim = request.aim(float(pilot.mean())) or PRECISION * abs(float(pilot.mean()))
        most = WORK * (4 if request.precision else 1) / (paths.branches * paths.process.dates)
        needed = float((pilot.std() / aim).square().nan_to_num(0.0).clamp(max=most))
        losses = _sample(paths, tuning, max(math.ceil(needed / CHUNK), FEWEST_CHUNKS), seed)
        sampled = _sampled_part(paths)
        upside = rare_upside(sampled, paths.process, [(sampled.reported, 1.0)], len(losses), seed)
        optimum = average(problem.reported, losses, torch.ones_like(losses), "martingale", as_money=True, upside=upside)
        if not _has_dual_form(paths):
            optimum = optimum.noting(
                "The martingale bound is that of the mean, which holds for this risk measure but is loose."
            )
        return optimum.noting(NO_CONSTRAINTS) if problem.constraints and problem.quote is None else optimum


def _has_dual_form(paths: Paths) -> bool:
    risk = paths.problem.reported.risk
    return risk.aversion_by_date() is not None or risk.slopes_by_side() is not None
