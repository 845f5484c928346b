"""A cost or a count over all dates at once, where it is a price for each decision that is affine in what is seen."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgal.feasible.linear.form import Form, Table, shapes_of
from torchgal.scenarios import Seen

CACHED_NUMBERS = 2**17
"""Dates are priced about this many numbers at a time, so that temporaries stay in the cache."""
MOST_NUMBERS = 2**22
"""A statement's ledgers hold no more than this in all. A larger model has enough work at each date to make a walk worth it."""


@dataclass(frozen=True)
class Ledger:
    """Date t's money is (decision, 1) · ``terms[t]`` · (1, the numbers seen), for variables of these ``shapes``."""

    shapes: list[tuple[str, torch.Size]]
    terms: Tensor

    def total(self, decisions: Tensor, path: Seen) -> Tensor | None:
        """Return the sums (strategies, n) for ``decisions`` (dates, strategies, n, size), if they fit a finite ``path``."""
        dates, size, numbers = self.terms.shape
        if shapes_of(path) != self.shapes or (decisions.shape[0], *decisions.shape[3:]) != (dates, size - 1):
            return None
        seen = [path[name].reshape(*path[name].shape[:2], -1).transpose(0, 1) for name in path]
        if not all(len(each) == dates and math.isfinite(each.sum().item()) for each in seen):
            return None
        total = decisions.new_zeros(decisions.shape[1:3], dtype=torch.float64)
        run = max(CACHED_NUMBERS // max(total.numel() * max(size, numbers), 1), 1)
        parts = (each.split(run) for each in (self.terms.to(total).mT, decisions, *seen))
        for terms, decided, *known in zip(*parts, strict=True):
            prices = torch.baddbmm(terms[:, :1], torch.cat(known, dim=-1).to(total), terms[:, 1:])[:, None]
            total = total + ((prices[..., :-1] * decided).sum(dim=-1) + prices[..., -1]).sum(dim=0)
        return total


def ledgers_of(forms: Sequence[Form | None], names: Collection[str]) -> dict[str, Ledger]:
    """Return a ledger for each named money that reads no state and no atom, if every date's limits are steady."""
    steady = [(form, form.steady) for form in forms if form is not None and form.steady is not None]
    if len(steady) < len(forms) or any(form.shapes != steady[0][0].shapes for form, _ in steady):
        return {}
    shapes, decided = steady[0][0].shapes, steady[0][1].decided
    size = len(forms), decided.stop - decided.start + 1, 1 + sum(shape.numel() for _, shape in shapes)
    if len(names) * math.prod(size) > MOST_NUMBERS:
        return {}

    def terms_of(name: str) -> np.ndarray | None:
        terms = np.zeros(size)
        for t, (form, stage) in enumerate(steady):
            if (money := form.money.get(name)) is None:
                continue
            own = np.zeros((stage.width + 1, size[2]))
            own[:-1, 0] = money.fixed.numpy()[0]
            _enter(own, money.columns.numpy(), money.varying)
            _enter(own, np.array([-1]), money.constant)
            if own[: decided.start].any() or own[decided.stop : -1].any():
                return None
            terms[t, :-1], terms[t, -1] = own[decided], own[-1]
        return terms

    return {name: Ledger(shapes, torch.from_numpy(terms)) for name in names if (terms := terms_of(name)) is not None}


def _enter(terms: np.ndarray, rows: np.ndarray, table: Table | Tensor) -> None:
    """Add each number of a table to its row of ``terms``: its value at zero, and then its slope in each number seen."""
    base, slopes = (table, []) if isinstance(table, Tensor) else (table.base, table.slopes)
    for column, values in [(-1, base[0]), *slopes]:
        np.add.at(terms[:, 1 + column], rows, values.numpy())
