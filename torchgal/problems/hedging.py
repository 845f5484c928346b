"""Hedging: the least capital from which options can be paid, with acceptable risk, under trading costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import torchgal as tg
from torchgal.problems.hedge.book import Book
from torchgal.problems.hedge.instruments import Instruments
from torchgal.problems.hedge.market import Market
from torchgal.problems.hedge.paper import paper_problem
from torchgal.problems.hedge.problem import book_problem
from torchgal.problems.hedge.terms import read_book, read_instruments

AVERSION = 100
"""Over the strike, or the value of the assets under a book, this is the default risk aversion."""


def hedging(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    strike: float | None = None,
    cost: float = 0.0,
    payoff: str = "call",
    vol: float | Mapping[str, float] | None = None,
    book: Sequence[Mapping[str, Any]] | None = None,
    instruments: Mapping[str, Mapping[str, float]] | None = None,
    rate: float = 0.0,
    unwind_cost: bool = True,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem of hedging options that were sold, and a basis of model hedges.

    The figure is a price: the capital at date 0 at which the ``risk`` of the final loss is that of no loss. Cash earns the
    continuous yearly ``rate``. Trades pay the proportional ``cost``; closing at the last date does if ``unwind_cost``.

    Give the ``strike`` of one European "call" or "put", or a ``book``: a list of tables, or a frame, with these keys.

    - ``payoff`` ("call" or "put"), ``strike``, and ``asset`` (a name, if there are several).
    - ``quantity`` sold, which is negative for options held, and ``expiry``, a date. They default to 1 and the last.
    - ``style``: "european"; "asian" or "geometric_asian", on the mean of dates 1 to expiry; "lookback" or (with no strike)
      "floating_lookback"; "up_and_out", "up_and_in", "down_and_out" or "down_and_in", with a ``barrier``.

    ``instruments`` maps the names of those that may be traded to tables of their own ``cost``, and limits ``low`` and
    ``high`` on the position. They are assets (a single one is "stock") and, under ``Heston``, "variance_swap". By default
    all assets are traded, within wide limits. The decision is the position in each.

    The rules are model hedges at multiples of ``vol`` (by default the scenarios' own), with Whalley–Wilmott bands.
    Black–Scholes and Leland are the baselines. The default risk is ``Exponential``, with aversion 100 over the strike,
    or over the value of the assets on which a book is written.

    With no more than ``strike``, ``cost``, ``payoff`` and ``vol``, the problem is the paper's, with its 18 strategies. The
    decision is then (cash, shares), without limits, and ``Exponential`` is the constraint E exp(aversion · loss) ≤ 1.
    """
    if (strike is None) == (book is None) or (book is not None and payoff != "call"):
        raise tg.InputError("hedging needs either a strike (and payoff) for one option, or a book; not both")
    if not isinstance(unwind_cost, bool):
        raise tg.InputError(f"unwind_cost must be True or False, not {unwind_cost!r}")
    if risk is not None and not risk.shifts:
        raise tg.InputError(
            "a hedge's loss has either sign, so its risk cannot be a power utility; use exponential or cvar"
        )
    if strike is not None:
        strike = tg.check.number("strike", strike, above=0)
        risk = risk or tg.Exponential(risk_aversion=AVERSION / strike)
        if instruments is None and rate == 0 and unwind_cost and not isinstance(vol, Mapping):
            return paper_problem(source, risk, strike, cost, payoff, vol)
    market = Market(source, rate, vol)
    options = read_book([{"strike": strike, "payoff": payoff}] if book is None else book, market)
    traded = Instruments(read_instruments(instruments, cost, market), Book(options, market), unwind_cost)
    return book_problem(traded, risk or tg.Exponential(risk_aversion=AVERSION / traded.size))
