"""One date's portfolio problem, for many states at once, by a primal-dual interior-point method (Nocedal and Wright, ch. 19).

With holdings h and a wealth w, each problem is::

    maximise  Σ over branches of probability · V(h · return + income) − q · Σh − κ · (Σh − w)² / 2

A stiff κ fixes the wealth. A soft one lets it jump to where its marginal value is the given price q.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Marginal = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From amounts, the logarithm of their marginal value and that logarithm's derivative."""

STIFF = 1e6
MOST_ROUNDS = 40
FIRST_BARRIER, BARRIER_FALL = 1e-3, 0.1
"""Returns differ by a few percent, so the barrier starts below that, and falls tenfold in each full step."""
TO_THE_EDGE, LONGEST_STEP = 0.995, 0.5
"""A step goes at most this share of the way to a limit, and moves at most this share of the wealth."""
STRAGGLERS = 0.002
"""This share of the problems may be left unconverged; they lie on kinks, or far out where nothing depends on them."""
LARGEST_LOG = 60.0


@dataclass(frozen=True)
class Choice:
    """The data of problems (n, k): k wealths in each of n states.

    ``returns`` is (n, branches, assets); ``income`` and ``probabilities`` are (n, branches). A wealth below zero is a
    debt, which grows by the factor ``interest``. ``cone`` and ``mix`` are those of a ``Market``.
    """

    returns: Tensor
    income: Tensor
    probabilities: Tensor
    interest: float
    cone: Tensor
    mix: Tensor
    later: Marginal


@dataclass(frozen=True)
class Allocation:
    """``holdings`` (n, k, assets), of which a debtor has none; and the log of the wealth's marginal value, (n, k)."""

    holdings: Tensor
    debt: Tensor
    later_wealth: Tensor
    log_price: Tensor


class _Objective:
    """The function to be minimised, in multiples of each problem's ``size`` and of its price.

    A debtor's "holdings" are parts of its debt, which all have the same return.
    """

    def __init__(
        self, choice: Choice, wealth: Tensor, size: Tensor, log_price: Tensor | None, stiffness: float
    ) -> None:
        self.choice, self.size, self.stiffness, self.assets = choice, size, stiffness, len(choice.mix)
        self.owing, self.wealth = (wealth < 0)[..., None], wealth / size
        self.outlay = 1 - 2 * self.owing.double().expand(-1, -1, self.assets)
        self.start = self.wealth.abs().clamp(min=1e-6)[..., None] * choice.mix
        self._log_probabilities = choice.probabilities.log()[:, None]
        if log_price is None:
            log_price = (choice.later(self.later_wealth(self.start))[0] + self._log_probabilities).logsumexp(dim=2)
        self.log_price = log_price
        returns = choice.returns  # with many wealths to a state, the products of returns are worth keeping
        self._products = (
            (returns[..., None] * returns[:, :, None]).flatten(2) if wealth.shape[1] > self.assets else None
        )

    def later_wealth(self, x: Tensor) -> Tensor:
        holdings = x * self.size[..., None]
        owed = self.choice.interest * (holdings * self.owing).sum(dim=2, keepdim=True)
        return torch.baddbmm(self.choice.income[:, None] - owed, holdings * ~self.owing, self.choice.returns.mT)

    def price(self, x: Tensor) -> Tensor:
        """Return the marginal cost of wealth, as a multiple of the given price."""
        return 1 + self.stiffness * ((self.outlay * x).sum(dim=2) - self.wealth)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient and the Hessian."""
        choice, assets = self.choice, self.assets
        logs, falls = choice.later(self.later_wealth(x))
        values = (
            logs.sub_(self.log_price[..., None]).clamp_(-LARGEST_LOG, LARGEST_LOG).add_(self._log_probabilities).exp_()
        )
        bends = falls.clamp_(max=0).mul_(values).mul_(-self.size[..., None])
        if self._products is None:
            second = (choice.returns.mT[:, None] * bends[:, :, None]) @ choice.returns[:, None]
        else:
            second = (bends @ self._products).unflatten(2, (assets, assets))
        gradient = self.price(x)[..., None] * self.outlay
        hessian = self.stiffness * self.outlay[..., None] * self.outlay[..., None, :]
        gradient -= (-choice.interest * values.sum(dim=2, keepdim=True)).where(self.owing, values @ choice.returns)
        hessian += (choice.interest**2 * bends.sum(dim=2)[..., None, None]).where(self.owing[..., None], second)
        return gradient, hessian


def _reach(slack: Tensor, change: Tensor) -> Tensor:
    """Return the longest share of ``change``, at most one, that keeps ``slack`` well above zero."""
    return TO_THE_EDGE / (-change / slack).amax(dim=2, keepdim=True).clamp(min=TO_THE_EDGE)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def allocate(
    choice: Choice,
    wealth: Tensor,
    unit: float,
    tolerance: float,
    log_price: Tensor | None = None,
    stiffness: float = STIFF,
) -> Allocation:
    """Return the best allocations of ``wealth`` (n, k), each to about ``tolerance`` of its size, which is at least ``unit``.

    A step that meets far more curvature than was foreseen, as on crossing a kink, is shortened in the next round.
    """
    size = wealth.abs() + unit
    objective, cone = _Objective(choice, wealth, size, log_price, stiffness), choice.cone
    squares = (cone[:, :, None] * cone[:, None]).flatten(1)
    x = objective.start
    multipliers = FIRST_BARRIER / -(x @ cone.T)
    step = taken = foreseen = gradient = torch.zeros_like(x)
    descent = length = torch.ones_like(x[..., :1])
    for _ in range(MOST_ROUNDS):
        reached, hessian = objective.derivatives(x + taken)
        surprise = ((reached - gradient - foreseen) * taken).sum(dim=2, keepdim=True)
        back = surprise > 0.7 * descent + tolerance / 100
        shrink = (descent / (descent + surprise)).clamp(0.1, 0.6)
        x, gradient = x.where(back, x + taken), gradient.where(back, reached)

        slack = -(x @ cone.T)
        complementarity = (slack * multipliers).mean(dim=2, keepdim=True)
        barrier = (complementarity * (BARRIER_FALL + (1 - BARRIER_FALL) * (1 - length) ** 2)).clamp(
            min=tolerance / len(cone)
        )
        system = hessian + ((multipliers / slack) @ squares).view_as(hessian)
        residual = gradient + (barrier / slack) @ cone
        step = -torch.linalg.solve_ex(system, residual)[0].nan_to_num_(0.0, 0.0, 0.0)
        change, decrement = -(step @ cone.T), -(residual * step).sum(dim=2, keepdim=True)
        unsettled = back | (decrement > tolerance / 100) | (complementarity > 2 * tolerance / len(cone))
        if unsettled.double().mean() <= STRAGGLERS:
            break

        length = torch.minimum(
            _reach(slack, change), LONGEST_STEP / step.abs().sum(dim=2, keepdim=True).clamp(min=LONGEST_STEP)
        )
        dual_step = (barrier - multipliers * change) / slack - multipliers
        multipliers = multipliers.where(back, multipliers + _reach(multipliers, dual_step) * dual_step)
        taken = (shrink * taken).where(back, length * step)
        foreseen = (shrink * foreseen).where(back, _times(hessian, taken))
        descent = (shrink * descent).where(back, length * decrement)
    price = objective.price(x + step).clamp(min=1e-12)
    amounts = x * size[..., None]
    return Allocation(
        amounts * ~objective.owing,
        (amounts * objective.owing).sum(dim=2),
        objective.later_wealth(x),
        objective.log_price + price.log(),
    )
