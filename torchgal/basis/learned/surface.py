"""Functions of the day's inputs and of one level (a volume, a position), held on an even grid of levels."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_GOLDEN = (3 - math.sqrt(5)) / 2
FAINTEST = -40.0
"""A bump's exponent stops here, below rounding, since processors are very slow on numbers that are about to underflow."""


def locate(level: Tensor, low: float, high: float, points: int) -> tuple[Tensor, Tensor]:
    """Return each level's cell on a grid of at least two ``points``, and its place in it (beyond 0 to 1 outside)."""
    place = (level - low) * ((points - 1) / (high - low) if high > low else 0.0)
    cell = place.clamp(0, points - 2).floor_()
    return cell.long(), place.sub_(cell)


def along(rows: Tensor, level: Tensor, low: float, high: float) -> Tensor:
    """Interpolate ``rows`` (scenarios, points) at ``level`` (any number, scenarios), and go on straight outside."""
    if rows.shape[1] == 2 and high > low:
        return torch.lerp(rows[:, 0], rows[:, 1], (level - low) / (high - low))
    cell, place = locate(level, low, high, rows.shape[1])
    cell = cell + torch.arange(0, rows.numel(), rows.shape[1], device=cell.device)
    flat = rows.reshape(-1)
    return torch.lerp(flat.take(cell), flat[1:].take(cell), place)


def bracket(knots: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """Return each value's cell among at least two rising ``knots``, and its place in it (beyond 0 to 1 outside)."""
    cell = torch.searchsorted(knots[1:-1], value.contiguous(), right=True)
    left = knots.take(cell)
    return cell, (value - left) / (knots[1:].take(cell) - left)


def expand(inputs: Tensor, shape: dict[str, Tensor]) -> Tensor:
    """Return regression terms (scenarios, terms): a constant, the inputs, hinges in each, and radial bumps.

    If the ``shape`` has ``pairs`` (2, products) of inputs, their products follow.
    """
    x = ((inputs - shape["centre"].to(inputs)) / shape["spread"].to(inputs)).T.contiguous()
    hinges = (x[:, None] - shape["hinges"].to(x)[..., None]).clamp_(min=0).flatten(0, 1)
    bumps, sharpness = shape["bumps"].to(x), shape["sharpness"].to(x)
    # −sharpness · |x − bump|², as one product of matrices
    ones, squares = torch.ones_like(x[:1]), x.square().sum(dim=0, keepdim=True)
    factors = torch.cat([2 * bumps, -bumps.square().sum(dim=1, keepdim=True), -torch.ones_like(bumps[:, :1])], dim=1)
    terms = [ones, x, hinges, ((sharpness * factors) @ torch.cat([x, ones, squares])).clamp_(min=FAINTEST).exp_()]
    if "pairs" in shape:
        terms.append(x[shape["pairs"][0]] * x[shape["pairs"][1]])
    return torch.cat(terms).T


def golden_search(
    worth: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, rounds: int
) -> tuple[list[Tensor], list[Tensor]]:
    """Narrow down the peak of each of many concave functions.

    Returns the points (far, best, near) and their worths. The peak lies between the outer two, and ``best`` lies
    between them at the golden section nearer to ``near``. Each round shrinks the bracket by the factor 0.618.
    """
    far, near = low, high
    best = torch.lerp(near, far, _GOLDEN)
    at_far, at_best, at_near = worth(far), worth(best), worth(near)
    for _ in range(rounds):
        trial = torch.lerp(best, far, _GOLDEN)
        at_trial = worth(trial)
        better = at_trial > at_best
        far, near, best = far.where(better, near), best.where(better, trial), trial.where(better, best)
        at_far, at_near = at_far.where(better, at_near), at_best.where(better, at_trial)
        at_best = torch.maximum(at_trial, at_best)
    return [far, best, near], [at_far, at_best, at_near]


def best_wish(
    worth: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, rest: Tensor, rounds: int
) -> tuple[Tensor, Tensor]:
    """Return the wish of the highest worth between the limits, and that worth. Doing nothing wins ties.

    With no ``rounds`` of search, only the limits and ``rest`` are tried.
    """
    wish = torch.minimum(torch.maximum(rest, low), high)
    top = worth(wish)
    rivals = [(end, worth(end)) for end in (low, high) if not torch.equal(end, wish)]
    if rounds:
        points, worths = golden_search(worth, low, high, rounds)
        rivals.append((points[1], worths[1]))
    for rival, value in rivals:
        wish, top = rival.where(value > top, wish), torch.maximum(value, top)
    return wish, top
