"""What a trader acts on: intrinsic and extrinsic value, deltas, expected volumes, and today's trigger prices."""

from torchgal.evaluation.trading.figures import TABLES, Trading
from torchgal.evaluation.trading.valuation import INTRINSIC, trading_figures

__all__ = ["INTRINSIC", "TABLES", "Trading", "trading_figures"]
