"""The grids on which a budget's value is found, and how much work an induction gets."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgal.basis.learned.wealth import WealthAxis
from torchgal.dynamic.wealth.allocation import allocate
from torchgal.dynamic.wealth.carried import Carried
from torchgal.dynamic.wealth.induction import Effort, Induction
from torchgal.dynamic.wealth.market import Market
from torchgal.dynamic.wealth.priced import Priced
from torchgal.model import Measure
from torchgal.scenarios import Batch

FEWEST_POINTS, MOST_POINTS, SMOOTH_STEP = 32, 192, 0.15
"""A utility needs a point for about every 15% of wealth. A free threshold puts a kink in, which takes the most. So does a
sought capital, which leaves the fund on the edge of debt."""
FEWEST_STATES, FEWEST_BRANCHES, BRANCHES_PER_FACTOR = 24, 24, 16
WORK = 2**22
"""An induction values about this many dates × states × wealths × branches, which takes a few seconds."""
DEBT_UNIT, DEEPEST_DEBT, LEAST_WEALTH = 0.1, 8.0, 1e-4
"""As shares of the starting wealth: where the axis turns linear, and how far down it goes with debts and without."""
MARGIN, LEAST_SPENT = 1.3, 0.01
"""The axis reaches this many times beyond the wealths that were met, and with spending down to this share of the least."""
CARRIED_POINTS, CARRIED_NODES, FEWEST_CARRIED, FEWEST_SOLE = 25, 170, 3, 9
"""Each money so far has at most so many points, and all together about so many nodes. Each has at least so many points,
and a sole one so many."""
CARRIED_WORK, KINKED_UNIT = 4, 0.25
"""With money so far, an induction gets this many times the work, and under a kink its axis turns linear at this share of
even spending."""
FARTHEST, RARE, MOST_NARROWING = 1.5, 0.02, 8.0
"""A money's grid reaches so many times its scale. It is fine for all but this share of the paths at each end, but for no
less than this fraction of that reach."""


class Model:
    """Inductions for a ``market``, in the states of the ``design`` paths. Each is reported to ``tick``."""

    def __init__(self, market: Market, design: Batch, tick: Callable[[], object]) -> None:
        self.market, self.design, self._tick, self._varies = market, design, tick, True
        self._ends, self._ranges = self._span([market.first_share]), dict[int, tuple[Tensor, float]]()
        self._seeks_capital = False

    def span_capitals(self, share: float) -> None:
        """Lay the axis over the wealths from any contribution at date 0 up to this ``share``, and leave that halfway."""
        self._ends, self._seeks_capital = self._span([0.0, share]), True
        self.market.pay_first(share / 2)

    def _walk(self, mixes: Tensor, spends: bool = False) -> Tensor:
        """Return the wealths (dates, paths, mixes) that fixed ``mixes`` (assets, mixes) lead to on the design paths.

        If it ``spends``, the fund spreads what it has evenly over the dates that are left.
        """
        market, design = self.market, self.design
        held, income = market.start(design.state(0))
        wealths = [(held.sum(dim=1) + income)[:, None].expand(-1, mixes.shape[1])]
        for t in range(1, design.dates):
            returns = market.budget.growth(t, design.seen(t), mixes)[0] * market.units(t - 1, design.state(t - 1))
            growth = (returns @ mixes).where(wealths[-1] > 0, 1 + market.budget.debt_rate)
            kept = wealths[-1] - spends * wealths[-1].clamp(min=0) / (design.dates - t + 1)
            wealths.append(kept * growth + market.income(t, design.state(t))[:, None])
        return torch.stack(wealths)

    def _span(self, first_shares: list[float]) -> WealthAxis:
        """Return the ends of an axis that holds the wealths to which any one asset leads."""
        budget, walks = self.market.budget, []
        for share in first_shares:
            self.market.pay_first(share)
            walks.append(self._walk(torch.eye(budget.assets, dtype=torch.float64)))
        wealths = torch.cat(walks)
        scale = budget.scale or float(wealths.abs().mean()) or 1.0
        low, high = float(wealths.min()), MARGIN * max(float(wealths.max()), scale)
        if budget.owes and (budget.spend or low < DEBT_UNIT * scale):
            unit, low = DEBT_UNIT * scale, max(MARGIN * min(low, 0.0) - DEBT_UNIT * scale, -DEEPEST_DEBT * scale)
        else:
            low = max(low / MARGIN, LEAST_WEALTH * scale) * (LEAST_SPENT if budget.spend else 1.0)
            unit = low / 4
        return WealthAxis(unit, math.asinh(low / unit), math.asinh(high / unit), 2)

    def plain_loss(self, measure: Measure) -> Tensor:
        """Return a measure's losses (paths,) under a fixed mix, and any spending spread evenly."""
        market, design, date = self.market, self.design, self.market.date(measure)
        wealths = self._walk(market.mix[:, None], market.budget.spend)[..., 0]
        spent = market.budget.spend * wealths.clamp(min=0) / torch.arange(design.dates, 0, -1)[:, None]
        parts = (
            market.spending_loss(measure, t, design.state(t), spent[t][None]) for t in market.spending_dates(measure)
        )
        return sum(parts, market.loss(measure, design.state(date), (wealths - spent)[date][None]))[0]

    def _moneys(self, priced: list[Priced]) -> tuple[list[Measure], dict[int, tuple[int, float]]]:
        """Return the moneys and places of a ``Carried``. Measures whose spending counts in proportion share a money."""
        moneys, places, probe = list[Measure](), dict[int, tuple[int, float]](), self.market.spending_probe
        for measure in (each.measure for each in priced if each.price and self.market.carries(each)):
            multiples = ((float(probe(measure).norm() / probe(money).norm()), money) for money in moneys)
            same = (
                (number, multiple)
                for number, (multiple, money) in enumerate(multiples)
                if torch.allclose(probe(measure), multiple * probe(money), atol=1e-9 * float(probe(measure).norm()))
            )
            places[id(measure)] = next(same, (len(moneys), 1.0))
            moneys += [measure] * (places[id(measure)][0] == len(moneys))
        return moneys, places

    def _carried(self, moneys: list[Measure], places: dict[int, tuple[int, float]], points: int) -> Carried:
        """Return a grid that is fine where the last policy that was followed went, and reaches as far as any might."""
        centres, offsets = (
            torch.zeros(self.design.dates + 1, len(moneys)).double(),
            torch.zeros(len(moneys), points).double(),
        )
        for number, money in enumerate(moneys):
            far = FARTHEST * self.market.spending_scale(money)
            centres[:, number], near = self._ranges.get(id(money), (0.0, far))
            unit = max(near, far / MOST_NARROWING) / 2
            offsets[number] = unit * (torch.linspace(-1, 1, points) * math.asinh(max(far, 2 * near) / unit)).sinh()
        return Carried(moneys, places, centres, offsets)

    def induce(self, priced: list[Priced], coarse: bool = False) -> Induction:
        """Return the backward induction at the given thresholds and prices."""
        process, kinked = self.market.process, any(each.augmented.free for each in priced)
        (moneys, places), work = self._moneys(priced), WORK // (8 if coarse else 1)
        smooth = min(max(round(self._ends.step / SMOOTH_STEP), FEWEST_POINTS), MOST_POINTS)
        fine = kinked or self._seeks_capital or (moneys and self.market.budget.owes)
        points = (MOST_POINTS if fine else smooth) // (2 if coarse else 1)
        branches = max(BRANCHES_PER_FACTOR * process.factors, FEWEST_BRANCHES) * (1 if coarse else 2)
        room, each = work // (process.steps * points * branches), 1
        if moneys:
            nodes = CARRIED_WORK * room // (FEWEST_STATES if self._varies else 1)
            each = int(min(nodes, CARRIED_NODES // (3 if coarse else 1)) ** (1 / len(moneys)))
            each = max(
                min(each, CARRIED_POINTS // (2 if coarse else 1)) | 1, FEWEST_CARRIED if moneys[1:] else FEWEST_SOLE
            )
            points = min(max(points * nodes // each ** len(moneys), FEWEST_POINTS), points)
        carried = self._carried(moneys, places, each)
        states = min(max(room // carried.size, FEWEST_STATES), len(self.design))
        effort, axis = Effort(points, states, branches, 1e-4 if coarse else 1e-6), replace(self._ends, points=points)
        if moneys and kinked and axis.low > 0:  # a kink needs the points more than wealths near zero do
            unit = max(KINKED_UNIT * self.market.even_spending, axis.unit)
            low, high = (axis.wealths()[[0, -1]] / unit).asinh().tolist()
            axis = WealthAxis(unit, low, high, points)
        self._tick()
        induction = Induction(self.market, self.design, axis, carried, list(priced), effort)
        self._varies = not all(each.constant for each in induction.curves.values())
        return induction

    def follow(self, induction: Induction) -> None:
        """Lay the grid of each money so far around where the induction's policy takes it on the design paths."""
        market, design, carried, unit = self.market, self.design, induction.carried, induction.axis.unit / 100
        if not carried.moneys:  # their constraints have lost their prices
            return
        held, income = market.start(design.state(0))
        wealth, so_far = (held.sum(dim=1) + income)[:, None], [income.new_zeros(len(design), len(carried.moneys))]
        for t in range(design.dates):
            variables = design.state(t)
            spent = induction.spend(t, variables, induction.spending(t, variables), wealth, so_far[-1][:, None])
            so_far.append(spent.so_far[:, 0])
            if t < market.process.steps:
                choice = induction.branched(t, variables, so_far[-1])[1]
                best = allocate(choice, spent.kept, unit, induction.effort.tolerance)
                returns = market.budget.growth(t + 1, design.seen(t + 1), wealth)[0] * market.units(t, variables)
                wealth = (best.holdings * returns[:, None]).sum(dim=2) - choice.interest * best.debt
                wealth += market.income(t + 1, design.state(t + 1))[:, None]
        lows, highs = torch.stack(so_far).nan_to_num().quantile(wealth.new_tensor([RARE, 1 - RARE]), dim=1)
        for number, money in enumerate(carried.moneys):
            self._ranges[id(money)] = (lows + highs)[:, number] / 2, float((highs - lows)[:, number].max()) / 2
