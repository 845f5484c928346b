"""Training where the allowed set is not convex: a weighted sum of strategies may break it, but one strategy cannot."""

import math

import torch

from torchgal.errors import InputError
from torchgal.training.solving.static import Solution, Static

NOTE = (
    "The set of allowed decisions is not convex, so a mix of strategies could break it; the policy is the best single "
    "strategy."
)


def best_single(static: Static) -> Solution:
    """Return all the weight on the best strategy among those that break the expectation constraints least."""
    weights, multipliers = torch.zeros_like(static.corner), static.corner.new_zeros(1 + len(static.criterion.caps))
    if static.sample.problem.quote is None:
        weights[static.criterion.rank(static.singles.nan_to_num(nan=math.inf, posinf=math.inf), static.sizes)] = 1
    else:
        weights[static.singles[-1].argmin()] = 1
    multipliers[0] = 1
    return Solution(weights, multipliers, True)


def check_single(static: Static, solution: Solution) -> None:
    """Refuse a single strategy that breaks a constraint that has no penalty."""
    try:
        static.check_met(solution)
    except InputError as error:
        reason = str(error).replace("no mix of these strategies", "none of these strategies")
        raise InputError(f"the allowed set is not convex, so strategies cannot be mixed, and {reason}") from None
