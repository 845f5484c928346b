"""The block bootstrap of a history, as a process."""

import torch
from torch import Tensor

from torchgal.scenarios.batch import State
from torchgal.scenarios.fits import STILL
from torchgal.scenarios.process import Process

_MOST_LAGS, _ROWS_A_LAG = 10, 10
"""The usual choice for Ljung and Box's test: ten lags, or a tenth of a short series."""
_LEVEL = 0.01
"""Blocks let rules learn chance patterns, so the evidence for them must be strong."""


def default_block(history: State, stride: int) -> int:
    """Return the cube root of the number of changes if the history shows serial dependence, and else one step.

    Blocks also carry a history's chance patterns, on which a learned rule would trade, so they need evidence: Ljung and
    Box's test of each series' changes and of their sizes, at a nominal 1% over all.
    """
    changes = torch.cat([levels.log().diff(dim=0).reshape(len(levels) - 1, -1) for levels in history.values()], dim=1)
    count, changes = len(changes), changes - changes.mean(dim=0)
    series = torch.cat([changes, changes.abs() - changes.abs().mean(dim=0)], dim=1)
    series, lags = series[:, series.std(dim=0) > STILL], range(1, max(min(_MOST_LAGS, count // _ROWS_A_LAG), 1) + 1)
    energy = torch.stack([(series[lag:] * series[:-lag]).sum(dim=0) ** 2 / (count - lag) for lag in lags]).sum(dim=0)
    statistic = count * (count + 2) * energy / series.square().sum(dim=0) ** 2
    chance = torch.special.gammaincc(torch.tensor(len(lags) / 2), statistic / 2)
    return max(stride, round(count ** (1 / 3))) if (chance * len(chance) < _LEVEL).any() else stride


class Bootstrap(Process):
    """The stationary bootstrap of Politis and Romano, on the growth of all variables of a ``history`` at once.

    A step multiplies the variables by their growth over ``stride`` successive rows of the history, which is closed into
    a circle. The first step starts at a random row. A later one goes on where the last ended, or with probability
    stride / ``block`` starts at a random row, so every row is equally likely at every date.

    The place in the history is the hidden ``_place``, which rules do not get. Proposals and dual bounds may use it:
    the steps' law is exact given it, and knowing more can only loosen a bound on the optimum. Where ``block`` equals
    ``stride`` the steps are independent, and nothing is hidden.
    """

    def __init__(self, history: State, steps: int, steps_per_year: float, stride: int, block: float) -> None:
        self.block, self._fresh = block, stride / block
        growth = {}
        for name, levels in history.items():
            changes = levels.log().diff(dim=0)
            total = torch.cat([torch.zeros_like(changes[:1]), changes, changes[: stride - 1]]).cumsum(dim=0)
            growth[name] = total[stride:] - total[:-stride]
        # Places are numbered by the growth that follows them, so that a low shock means low prices.
        count = len(growth["price"])
        order = growth["price"].reshape(count, -1).sum(dim=1).argsort(stable=True)
        self._growth = {name: value[order].exp() for name, value in growth.items()}
        self._next = order.argsort()[(order + stride) % count]
        start = {name: levels[-1] for name, levels in history.items()}
        if block > stride:
            start["_place"] = torch.tensor(-1.0)
        super().__init__(start, self._move, steps, steps_per_year=steps_per_year)

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        count, chance = len(self._next), torch.special.ndtr(shock.double())
        position = chance * count
        if "_place" in state:
            onward = self._next.to(shock.device)[state["_place"].long()].double()
            lower, upper = position / self._fresh, count - (count - position) / self._fresh
            position = torch.minimum(lower, torch.maximum(upper, onward)).where(state["_place"] >= 0, position)
        place = position.long().clamp_(0, count - 1)
        after = {name: state[name] * growth.to(shock)[place] for name, growth in self._growth.items()}
        return after | {"_place": place} if "_place" in state else after
