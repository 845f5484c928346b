"""What the ready-made problems share: checks, discounting, and mixes of assets."""

from collections.abc import Mapping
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


def by_name(term: str, value: Any, names: list[str], default: float) -> float | list[float]:
    """Return one number as it is, and a table by asset name as a list in the order of the assets."""
    if isinstance(value, list | tuple):
        raise tg.InputError(f"{term} takes one number or a table by asset name, not a list; the assets are {names}")
    if not hasattr(value, "items"):  # a dict, or a labelled series
        return tg.check.number(term, value)
    given = {
        tg.check.name(f"asset in {term}", name, names): tg.check.number(f"{term} of {name}", each)
        for name, each in value.items()
    }
    if len(given) < len(value):
        raise tg.InputError(f"{term} names an asset twice: {list(value)}")
    return [given.get(name, default) for name in names]


def groups_by_name(groups: Any, names: list[str]) -> Any:
    """Return groups with their assets' numbers in place of their names. The budget checks all else."""
    if not isinstance(groups, Mapping):
        return groups
    numbered = dict(groups)
    for title, group in groups.items():
        if isinstance(group, Mapping) and isinstance(group.get("assets"), list | tuple):
            found = [tg.check.name(f'asset in the group "{title}"', name, names) for name in group["assets"]]
            numbered[title] = {**group, "assets": [names.index(name) for name in found]}
    return numbered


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
