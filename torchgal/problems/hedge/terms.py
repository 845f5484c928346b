"""Reading a user's options and instruments."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torchgal as tg
from torchgal.problems.hedge.market import Market
from torchgal.problems.hedge.options import BARRIERS, STYLES

SWAP = "variance_swap"
SIDES = {"call": 1.0, "put": -1.0}
OPTION_KEYS = ("payoff", "style", "strike", "barrier", "quantity", "expiry", "asset")
INSTRUMENT_KEYS = ("cost", "low", "high")


class Option(NamedTuple):
    """One line of the book. ``asset`` is a number, and a strike or barrier that its style lacks is zero."""

    style: str
    side: float
    strike: float
    barrier: float
    quantity: float
    expiry: int
    asset: int


class Instrument(NamedTuple):
    """``asset`` is a number, or None for the variance swap. A limit is None if it was left to the default."""

    name: str
    asset: int | None
    cost: float
    low: float | None
    high: float | None


def _table(what: str, given: Any, keys: Iterable[str], example: str) -> dict[str, Any]:
    """Return a table's entries, without those that are None."""
    if not isinstance(given, Mapping):
        raise tg.InputError(f"{what} must be a table such as {example}, not {given!r:.60}")
    for key in given:
        tg.check.choice(f"key of {what}", key, keys)
    return {key: value for key, value in given.items() if value is not None}


def _level(key: str, needed: bool, what: str, terms: dict[str, Any], style: str) -> float:
    if needed != (key in terms):
        raise tg.InputError(
            f'{what} has the style "{style}", which needs a {key}'
            if needed
            else f'{what} has the style "{style}", which takes no {key}; remove it, or choose among {list(STYLES)}'
        )
    return tg.check.number(f"the {key} of {what}", terms[key], above=0) if needed else 0.0


def _option(what: str, given: Any, market: Market) -> Option:
    terms = _table(what, given, OPTION_KEYS, '{"payoff": "put", "strike": 100}')
    style, payoff = terms.get("style", "european"), terms.get("payoff", "call")
    tg.check.choice(f"style of {what}", style, STYLES)
    tg.check.choice(f"payoff of {what}", payoff, SIDES)
    if "asset" not in terms and len(market.assets) > 1:
        raise tg.InputError(f"{what} must name its asset, one of {market.assets}; give it in a book")
    asset = market.assets.index(tg.check.name(f"asset of {what}", terms.get("asset", market.assets[0]), market.assets))
    expiry = tg.check.count(f"the expiry of {what}, a date counted in steps,", terms.get("expiry", market.last))
    if expiry > market.last:
        raise tg.InputError(
            f"{what} expires at date {expiry}, but the scenarios end at date {market.last}; raise steps"
        )
    strike = _level("strike", style != "floating_lookback", what, terms, style)
    barrier = _level("barrier", style in BARRIERS, what, terms, style)
    if barrier and (BARRIERS[style].way * (first := market.sample[:, 0, asset]) >= BARRIERS[style].way * barrier).all():
        raise tg.InputError(
            f'{what} is "{style}" at {barrier:g}, which the price {first.mean():g} has reached at date 0; check the '
            "direction, or enter the option as what it has become"
        )
    quantity = tg.check.number(f"the quantity of {what}", terms.get("quantity", 1.0))
    return Option(style, SIDES[payoff], strike, barrier, quantity, expiry, asset)


def _quantity_of(row: Any) -> dict[str, Any]:
    """An empty cell of a frame takes the default, but an empty quantity is kept, to be refused."""
    return {"quantity": float("nan")} if "quantity" in row and row.isna()["quantity"] else {}


def read_book(book: Any, market: Market) -> list[Option]:
    if hasattr(book, "columns") and hasattr(book, "iloc"):  # a pandas frame, with a row for each option
        book = [row.dropna().to_dict() | _quantity_of(row) for _, row in book.iterrows()]
    if not isinstance(book, Sequence) or isinstance(book, str) or not book:
        raise tg.InputError(f'book must be a list of options, such as [{{"strike": 100}}], not {book!r:.60}')
    options = [_option(f"option {number}", given, market) for number, given in enumerate(book, 1)]
    if not any(option.quantity for option in options):
        raise tg.InputError("every quantity in the book is zero, so there is nothing to hedge")
    return options


def _instrument(given_name: Any, given: Any, cost: float, market: Market) -> Instrument:
    name = tg.check.name("instrument", given_name, list(dict.fromkeys([*market.assets, SWAP])))
    asset = market.assets.index(name) if name in market.assets else None
    if asset is None and market.outlook is None:
        raise tg.InputError("a variance swap needs a process that can price it, such as Heston")
    terms = _table(f'the instrument "{name}"', given, INSTRUMENT_KEYS, '{"cost": 0.001, "low": 0, "high": 1}')
    cost = tg.check.number(f"the cost of {name}", terms.get("cost", cost), least=0, below=1)
    low, high = (tg.check.number(f"{key} of {name}", terms[key]) if key in terms else None for key in ("low", "high"))
    if low is not None and high is not None and low > high:
        raise tg.InputError(f"the limits of {name} cross: low is {low:g} and high is {high:g}")
    return Instrument(name, asset, cost, low, high)


def read_instruments(instruments: Any, cost: float, market: Market) -> list[Instrument]:
    """Return the instruments in the order of the market's assets, and the swap last. By default all assets are traded."""
    cost = tg.check.number("cost", cost, least=0, below=1)
    instruments = {name: {} for name in market.assets} if instruments is None else instruments
    if not isinstance(instruments, Mapping) or not instruments:
        raise tg.InputError(
            f'instruments must be a table by name, such as {{"{market.assets[0]}": {{"cost": 0.001}}}}, not {instruments!r:.60}'
        )
    found = [_instrument(name, given, cost, market) for name, given in instruments.items()]
    if len({each.name for each in found}) < len(found):
        raise tg.InputError(f"instruments names one twice: {list(instruments)}")
    return sorted(found, key=lambda each: len(market.assets) if each.asset is None else each.asset)
