"""What the ready-made problems share: checks, discounting, and mixes of assets."""

from typing import Any

import torch
from torch import Tensor

import torchgal as tg

MOST_MIXES = 100_000
"""A basis takes memory as soon as it is built, before training can check what fits."""

LEAST_NAMED_SHARE = 0.005
"""A smaller share would read as 0% in the name of a mix."""


def sample_prices(source: tg.Source, what: str, single: bool = False) -> Tensor:
    """Return some scenarios of the variable ``price``, (scenarios, dates) if ``single`` and else (..., assets)."""
    path = tg.preview(source).path
    if "price" not in list(path):
        raise tg.InputError(f'{what} needs a variable named "price", but the scenarios have {list(path)}')
    if path.price.ndim > (2 if single else 3):
        raise tg.InputError(
            f"{what} takes {'one price' if single else 'a list of prices'}, not {tuple(path.price.shape[2:])}"
        )
    return path.price if single else with_assets(path.price)


def with_assets(price: Tensor) -> Tensor:
    """Return prices with a last axis for the assets, also if there is only one."""
    return price if price.ndim > 2 else price[..., None]


def per_date(name: str, value: Any, dates: int) -> Tensor:
    """Return a number, or a list with one for each date, as (dates,)."""
    tensor = tg.check.tensor(name, value)
    if tensor.shape not in ((), (dates,)):
        raise tg.InputError(
            f"{name} must be one number or {dates}, for dates 0 to {dates - 1}; it has {tensor.numel()}"
        )
    return tensor.expand(dates).clone()


def discounts(source: tg.Source, rate: float) -> Tensor:
    """Return each date's discount factor at a continuously compounded yearly ``rate``."""
    return torch.exp(-rate * torch.arange(source.dates, dtype=torch.float64) / source.steps_per_year)


def asset_names(source: tg.Source, count: int) -> list[str]:
    return source.labels.get("price") or [f"asset {number}" for number in range(1, count + 1)]


def describe_mix(mix: Tensor, names: list[str], most: int = 3) -> str:
    """Word the ``most`` largest of some proportions."""
    order = [at for at in mix.argsort(descending=True, stable=True).tolist() if mix[at] >= LEAST_NAMED_SHARE]
    words = ", ".join(f"{mix[at]:.0%} {names[at]}" for at in order[:most])
    return f"{words}, ..." if len(order) > most else words


def plain_mixes(assets: int, count: int) -> Tensor:
    """Return ``count`` proportions (mixes, assets): each asset alone, the even mix, then a fixed spread of others."""
    if tg.check.count("mixes", count) > MOST_MIXES:
        raise tg.InputError(f"mixes must be at most {MOST_MIXES:,}, not {count:,}; let the basis grow instead")
    spread = -torch.quasirandom.SobolEngine(assets, scramble=True, seed=0).draw(count, dtype=torch.float64).log()
    if assets == 2:
        first = torch.linspace(0, 1, max(count - 3, 0) // 2 * 2 + 5, dtype=torch.float64)[1:-1]
        spread = torch.stack([first, 1 - first], dim=1)[first != 0.5].sqrt()
    mixes = torch.cat([torch.eye(assets, dtype=torch.float64), torch.ones(1, assets, dtype=torch.float64), spread**2])
    return (mixes / mixes.sum(dim=1, keepdim=True))[: max(count, assets) if assets > 1 else 1]
