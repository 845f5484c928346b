"""Shadow prices: for each asset a price between its bid and its ask, at which trading is free.

Any policy does at least as well at such prices, so the market without costs gives valid charges for the one with them.
They are tightest where the best policy buys only at the ask and sells only at the bid (Cvitanić and Karatzas 1996).
"""

import torch
from torch import Tensor, nn

from torchgal.dynamic.wealth.market import Market

MEMORY = 0.7
"""At first, a price keeps this share of its last departure from its usual place."""


class ShadowPrices(nn.Module):
    """The place of each price, from −1 at the bid to 1 at the ask, is a cut autoregression on the process's shocks.

    It starts as a straight line from the ask, if the fund starts by buying, to the price at which it ends.
    """

    def __init__(self, market: Market) -> None:
        super().__init__()
        budget, process = market.budget, market.process
        self.cost, self.last_prices, self.last = budget.cost, market.last_prices, process.steps
        first = torch.full_like(self.cost, 1.0 if budget.cash else 0.0)
        final = ((market.last_prices - 1) / self.cost).nan_to_num(0.0, 0.0, 0.0)
        progress = torch.linspace(0, 1, process.dates, dtype=torch.float64)[:, None]
        self.usual = nn.Parameter(first.lerp(final, progress.ceil() if budget.spend else progress))
        self.memory = nn.Parameter(torch.full_like(self.usual, MEMORY))
        self.loadings = nn.Parameter(first.new_zeros(process.dates, process.factors, budget.assets))

    def first(self) -> Tensor:
        """Return the places at date 0, (assets,)."""
        return self.usual[0].clamp(-1, 1)

    def forward(self, t: int, before: Tensor, shocks: Tensor) -> Tensor:
        """Return the places (..., assets) at date t, from those ``before`` it and its ``shocks`` (..., factors)."""
        departure = before - self.usual[t - 1].clamp(-1, 1)
        return (self.usual[t] + self.memory[t] * departure + shocks @ self.loadings[t]).clamp(-1, 1)

    def prices(self, t: int, places: Tensor) -> Tensor:
        """Return the price of a market value of one."""
        return self.last_prices.expand_as(places) if t == self.last else 1 + self.cost * places

    def gain(self, shocks: list[Tensor], purchases: list[Tensor]) -> Tensor:
        """Return a number whose gradient is that of the bound, as a gain, by the envelope theorem.

        ``purchases[t]`` (n, assets) are the best trades at date t times the marginal value of wealth, and ``shocks[t]`` led
        from there to the next date.
        """
        places, total = self.first(), self.cost.new_zeros(())
        for t, (bought, shock) in enumerate(zip(purchases, shocks, strict=True)):
            total = total - (bought * self.prices(t, places)).sum(dim=1).mean()
            places = self(t + 1, places, shock)
        return total
