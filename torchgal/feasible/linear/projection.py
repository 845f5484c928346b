"""The allowed decision that is nearest to a wish, by the sum of absolute changes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.stages import Program
from torchgal.convex.stages.program import Array, Index, pick

TIGHT = 1e-9
"""A row or a bound binds if it is within this share of its terms."""
FURTHER = 1e4
"""Wishes are cut off at this many times the usual size, and then at as many times that, while one that was cut is met."""

Solve = Callable[[Program], Array]


def nearest(program: Program, columns: Index, wishes: Array, solve: Solve, usual: float) -> Array:
    """Return points of ``program`` whose ``columns`` are nearest to ``wishes`` (items, columns), which are in bounds.

    A remote wish would leave no digits for the answer. Any nearer one that stays out of reach has the same answer.
    """
    reach = FURTHER * usual
    while np.abs(wishes).max(initial=0) > reach:
        nearer = wishes.clip(-reach, reach).clip(program.low[:, columns], program.high[:, columns])
        points = _nearest(program, columns, nearer, solve)
        if not (np.sign(wishes - nearer) * points[:, columns] > reach / 2).any():
            return points
        reach *= FURTHER
    return _nearest(program, columns, wishes, solve)


def _nearest(program: Program, columns: Index, wishes: Array, solve: Solve) -> Array:
    """Each wished variable is split into x − y, with x from the wish up and y from zero up, both at a cost of one."""
    low, high, block = program.low[:, columns], program.high[:, columns], program.slice(columns)
    cost = np.zeros((1, program.columns))
    cost[0, columns] = 1
    split = replace(program.without_cost(), cost=cost).with_bounds(columns, wishes, high)
    points = solve(split.with_columns(len(columns), 0.0, wishes - low, 1.0, replace(block, entries=-block.entries)))
    points[:, columns] = np.clip(points[:, columns] - points[:, program.columns :], low, high)
    return points[:, : program.columns]


def with_gradient(program: Program, points: Array, state: Tensor, columns: Index, wishes: Tensor) -> Tensor:
    """Return ``points``, with their derivatives in the ``state`` and the ``wishes``.

    Nearby, wishes that were granted stay so, variables at a bound stay there, and the others keep the binding rows binding.
    """
    items, states = np.arange(len(points)), state.shape[1]
    matrix = np.zeros((len(program.matrix.entries), program.rows, program.columns))
    matrix[:, program.matrix.rows, program.matrix.columns] = program.matrix.entries
    values = (matrix @ points[..., None])[..., 0] + pick(program.constant, items)
    binding = program.equal | (values >= -TIGHT * (np.abs(matrix) @ np.abs(points)[..., None])[..., 0])
    movable = np.minimum(points - program.low, program.high - points) > TIGHT * np.abs(points)
    granted = np.isclose(points[:, columns], wishes.detach().numpy(), rtol=TIGHT, atol=0)
    movable[:, :states] = False
    movable[:, columns] &= ~granted
    given = torch.cat([state, wishes * torch.from_numpy(granted)], dim=1)
    places = torch.from_numpy(np.concatenate([np.arange(states), columns]))
    change = given.new_zeros(points.shape).index_copy(1, places, given - given.detach())[..., None]
    rows = torch.from_numpy(matrix * binding[..., None])
    change = change - torch.linalg.pinv(rows * torch.from_numpy(movable)[:, None]) @ (rows @ change)
    return torch.from_numpy(points) + change[..., 0]
