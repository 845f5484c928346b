"""The block bootstrap of a history, as a process."""

import torch
from torch import Tensor

from torchgal.scenarios.batch import State
from torchgal.scenarios.process import Process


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
