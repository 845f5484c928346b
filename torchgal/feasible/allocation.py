"""Limits on a budget's proportions: on each asset, on groups of assets, and on what may be bought at one date."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_choice, check_count, check_number

ROUNDING = 1e-12
"""Proportions that miss a limit by no more than this meet it."""
FLAT = 1e-100
"""A slope below this comes from a proportion of zero. Dividing by it would overflow in the gradient."""
SWEEPS = 12
"""Groups are mended in turn at most this often. Mending one can break another, though by less each time."""


def summed(values: Tensor) -> Tensor:
    """Return the sums over the assets, on the last axis. Torch's own sum of a few numbers is many times slower."""
    return values @ values.new_ones(values.shape[-1])


class Allocation:
    """The proportions x ≥ 0, Σ x = 1, with ``low`` ≤ x ≤ ``high`` and a least and a largest share for each group.

    ``members`` (groups, assets) marks the groups' assets. ``rows`` states all limits on holdings h as rows · h ≤ 0.
    """

    def __init__(self, low: Tensor, high: Tensor, groups: Mapping[str, Mapping[str, Any]] | None) -> None:
        if high.max() > 1:
            raise InputError(f"high is a share of all holdings, at most 1 (0.6 for 60%), not {high.max():g}")
        if (low > high).any() or low.sum() > 1 + ROUNDING or high.sum() < 1 - ROUNDING:
            raise InputError(
                f"no allocation meets the limits: the lower ones {low.tolist()} add up to {low.sum():g} and "
                f"the upper ones {high.tolist()} to {high.sum():g}; they must enclose 1, with low <= high"
            )
        if not isinstance(groups or {}, Mapping):
            raise InputError(f"groups must map each group's name to its assets and limits, not {groups!r:.60}")
        self.low, self.high, self.names = low, high, list(groups or {})
        self._each_limited = bool(low.max() > 0 or high.min() < 1)
        stated = [_group(name, group, len(low)) for name, group in (groups or {}).items()]
        table = low.new_tensor(stated).reshape(len(stated), len(low) + 2)
        self.members, self.group_low, self.group_high = table[:, :-2], table[:, -2], table[:, -1]
        self._group_rows = _rows(self.members, self.group_low, self.group_high)
        self.rows = torch.cat([_rows(torch.eye(len(low)).to(low), low, high), self._group_rows])
        self._centre = self._find_centre() if len(self._group_rows) else None

    def _find_centre(self) -> Tensor:
        """Return the proportions that are farthest inside the groups' limits, by a linear program."""
        from scipy.optimize import linprog

        assets, rows = len(self.low), self._group_rows.numpy()
        found = linprog(
            np.append(np.zeros(assets), -1.0),
            A_ub=np.column_stack([rows, np.ones(len(rows))]),
            b_ub=np.zeros(len(rows)),
            A_eq=np.append(np.ones(assets), 0.0)[None],
            b_eq=[1.0],
            bounds=[*zip(self.low.tolist(), self.high.tolist(), strict=True), (None, 1.0)],
        )
        if not found.success or found.x[-1] < -1e-9:
            raise InputError(
                f"no allocation meets the limits of the groups {self.names} together with low and high; ease one of them"
            )
        return torch.from_numpy(found.x[:-1]).clamp(min=0)

    def proportions(self, wish: Tensor) -> Tensor:
        """Return proportions within the limits; those that are already within them stay."""
        mix = wish.clamp(min=0) + 1e-300
        mix = mix / summed(mix)[..., None]
        if self._each_limited:
            low, high = self.low.to(mix), self.high.to(mix)
            mix = mix.clamp(low, high)
            missing = 1 - summed(mix)[..., None]
            room = torch.where(missing > 0, high - mix, mix - low)
            mix = mix + missing * room / summed(room)[..., None].clamp(min=ROUNDING)
        return mix if self._centre is None else self._within_groups(mix, self._centre.to(mix))

    def _within_groups(self, mix: Tensor, centre: Tensor) -> Tensor:
        """Mend each group in turn, and then go just as far toward the centre as any breach that is left needs."""
        rows = self._group_rows.to(mix)
        for _ in range(SWEEPS):
            if not (mix @ rows.T > ROUNDING).any():
                return mix
            for group in range(len(self.members)):
                mix = self._mended(mix, group)
        excess, slack = (mix @ rows.T - ROUNDING).clamp(min=0), (-centre @ rows.T).clamp(min=ROUNDING)
        return mix.lerp(centre, (excess / (excess + slack)).amax(dim=-1, keepdim=True))

    def _mended(self, mix: Tensor, group: int) -> Tensor:
        """Move a group's excess to the other assets, or its deficit from them, in proportion to the room in each."""
        inside = self.members[group].to(mix)
        share = (mix @ inside)[..., None]
        excess = share - share.clamp(float(self.group_low[group]), float(self.group_high[group]))
        gives = torch.where(excess > 0, inside, 1 - inside)
        spare, room = gives * (mix - self.low.to(mix)), (1 - gives) * (self.high.to(mix) - mix)
        spare, room = (part / summed(part)[..., None].clamp(min=ROUNDING) for part in (spare, room))
        return mix + excess.abs() * (room - spare)


def _group(name: str, group: Any, assets: int) -> list[float]:
    """Return a 1 for each asset in a group and a 0 for each other, and then the group's least and largest share."""
    members = group.get("assets") if isinstance(group, Mapping) else None
    if isinstance(members, str) or not isinstance(members, Sequence) or not members:
        raise InputError(f'the group "{name}" must be a table with a list of its assets, and with low, high or both')
    for key in group:
        check_choice(f'key of the group "{name}"', key, ("assets", "low", "high"))
    places = {check_count(f'each asset of the group "{name}"', member, least=0) for member in members}
    if max(places) >= assets:
        raise InputError(f'the group "{name}" has asset {max(places)}, but the assets count from 0 to {assets - 1}')
    low = check_number(f'low of the group "{name}"', group.get("low", 0.0), least=0)
    high = check_number(f'high of the group "{name}"', group.get("high", 1.0), least=low)
    if high > 1:
        raise InputError(f'high of the group "{name}" is a share of all holdings (0.6 for 60%), not {high:g}')
    return [*(float(asset in places) for asset in range(assets)), low, high]


def _rows(members: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return low · Σ h ≤ members · h ≤ high · Σ h as rows · h ≤ 0, without the rows that cannot bind."""
    return torch.cat([(low[:, None] - members)[low > 0], (members - high[:, None])[high < 1]])


def purchases(holdings: Tensor, held: Tensor) -> Tensor:
    return (holdings - held).clamp(min=0).sum(dim=-1)


def affordable_step(start: Tensor, step: Tensor, held: Tensor, allowance: Tensor) -> Tensor:
    """Return the largest s in [0, 1] for which start + s · step buys no more than ``allowance``, or 0 if none does.

    Purchases are convex and piecewise linear in s, so Newton's method from above passes each kink at most once.
    """
    share = torch.ones_like(allowance)
    for _ in range(held.shape[-1]):
        buying = start + share.detach()[..., None] * step > held
        base, slope = (buying * (start - held)).sum(dim=-1), (buying * step).sum(dim=-1)
        over = (base + share * slope > allowance * (1 + ROUNDING)) & (share > 0)
        if not over.any():
            break
        rises = slope > FLAT
        root = ((allowance - base) / slope.where(rises, 1.0)).where(rises, 0.0)
        share = root.clamp(0, 1).where(over, share)
    return share
