"""A problem's limits, dynamics and money on a tree, known by their tangent planes (Kelley's cutting-plane method).

Autograd gives the planes at feasible points. They lie below a convex function, so they relax the problem. A function that
is seen to dip below one of its planes is not convex, and is refused.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.planes import Planes
from torchgal.errors import InputError
from torchgal.optimum.trees.problem import Trace, TreeProblem, flat
from torchgal.optimum.trees.tree import Tree

TOUCHING = 1e-9
"""A plane that is this near the function, in the program's units, touches it."""
CROSSING = 1e-7
"""A plane that is this far above the function shows that it is not convex."""


class Function(NamedTuple):
    """One function at each node of date ``t``. ``which`` numbers the limit, the level or the measure. Its ``kind`` is:

    - "limit": how far one action is beyond one of its limits, from the level and the action;
    - "advance": one number of the next level, from the same;
    - "cash": a measure's loss at that date, from the same;
    - "money": a measure's whole loss, from all the actions on the way to a leaf.
    """

    kind: str
    t: int
    which: int


@dataclass(frozen=True)
class Tangents:
    """A function's ``values`` (tries, nodes) at ``points`` (tries, nodes, inputs), and its ``planes`` there, try by try."""

    points: np.ndarray
    values: np.ndarray
    planes: Planes

    @property
    def nodes(self) -> int:
        return self.values.shape[1]

    def excess(self, planes: Planes) -> np.ndarray:
        """Return how far planes that take the nodes in turn lie above the function, as (tries, turns, nodes).

        It is relative to the function's size, and zero where that is undefined.
        """
        heights, values = planes.heights(self.points).reshape(len(self.values), -1, self.nodes), self.values[:, None]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((heights - values) / (1 + abs(values)), nan=0.0, posinf=np.inf, neginf=-np.inf)

    def finite(self, spare: Planes) -> Planes:
        """Return the planes, with each node's plane in ``spare`` in the place of those that are not finite."""
        own = self.planes
        return (own + spare)[np.where(own.finite, np.arange(len(own)), len(own) + own.owners)]

    def distinct(self) -> tuple[Planes, np.ndarray]:
        """Return each node's different finite planes, repeated where another node has more, and their ``excess``.

        A node with none gets the constant −1, which as a limit does not bind.
        """
        nodes, good = np.arange(self.nodes), self.planes.finite.reshape(self.values.shape)
        planes = self.finite(Planes(np.zeros(self.points.shape[1:]), -np.ones(self.nodes), nodes))
        if good.all() and (excess := self.excess(planes[: self.nodes])).min() > -TOUCHING:  # the function is affine
            return planes[: self.nodes], excess
        excess, earlier = self.excess(planes), np.tri(len(good), k=-1, dtype=bool)[..., None]
        new = good & ~((excess > -TOUCHING) & good & earlier).any(axis=1)  # no earlier plane touches at that try
        order = np.argsort(~new, axis=0, kind="stable")[: max(new.sum(axis=0).max(), 1)]
        order = np.where(np.take_along_axis(new, order, axis=0), order, order[:1])
        return planes[(order * self.nodes + nodes).ravel()], excess


@dataclass(frozen=True)
class Charges:
    """An objective in place of the risk: the mean of Σ ``terms`` + Σ charges · (level, action), in the program's units.

    ``levels[t]`` and ``actions[t]`` are (nodes, numbers); the latter may be empty. ``terms`` has, by a measure's number,
    planes in its loss for each leaf.
    """

    levels: list[np.ndarray]
    actions: list[np.ndarray]
    terms: dict[int, Planes]


Traced = tuple[Tensor, Tensor]
"""A function's values (tries, nodes), and the inputs (tries, nodes, inputs) from which autograd has followed them."""


def _differentiate(functions: list[Traced]) -> list[Tangents]:
    """Return the tangents of several functions in one pass. Each value depends on its own row of its own inputs."""
    total, inputs = torch.stack([value.sum() for value, _ in functions]).sum(), [each for _, each in functions]
    slopes = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True) if total.requires_grad else None
    found = []
    for (value, each), gradient in zip(functions, slopes or [None] * len(inputs), strict=True):
        points, values = each.detach().numpy(), value.detach().numpy()
        slope = np.zeros_like(points) if gradient is None else gradient.numpy()
        found.append(Tangents(points, values, Planes.tangent(points, values, slope)))
    return found


def _of_date(stated: TreeProblem, t: int, tree: Tree, trace: Trace) -> dict[Function, Traced]:
    units, seen = torch.cat([stated.level_units[t], stated.action_unit]), tree.seen(t)
    inputs = (torch.cat([flat(trace.levels[t]), flat(trace.actions[t])], dim=2) / units).requires_grad_()
    level, action = (inputs * units).split([len(units) - stated.width, stated.width], dim=2)
    level, action = level.reshape(trace.levels[t].shape), action.reshape(trace.actions[t].shape)
    values: dict[Function, Tensor] = {}
    if not stated.linear:
        interval = stated.core.as_interval()
        assert interval is not None
        low, high = interval.limits(t, seen, level)
        beyond = torch.cat([flat(side) / stated.action_unit for side in (low - action, action - high)], dim=2)
        values |= {Function("limit", t, index): value for index, value in enumerate(beyond.unbind(2))}
        if t + 1 < tree.dates:
            after = flat(interval.advance(t, seen, level, action)) / stated.level_units[t + 1]
            values |= {Function("advance", t, index): value for index, value in enumerate(after.unbind(2))}
    for index, measure in enumerate(stated.measures):
        if stated.by_date(measure) and not stated.given(index):
            values[Function("cash", t, index)] = (
                stated.cash(measure, t, seen, level, action) / stated.money_units[index]
            )
    return {function: (value, inputs) for function, value in values.items()}


def _of_paths(stated: TreeProblem, index: int, tree: Tree, trace: Trace) -> Traced:
    steps = zip(trace.actions, tree.lineage(), strict=True)
    inputs = torch.cat([flat(action)[:, node] / stated.action_unit for action, node in steps], dim=2).requires_grad_()
    actions = [
        (part * stated.action_unit).reshape(*part.shape[:2], *stated.shape)
        for part in inputs.split(stated.width, dim=2)
    ]
    return stated.money(stated.measures[index], tree, actions) / stated.money_units[index], inputs


def tangents(stated: TreeProblem, tree: Tree, trace: Trace) -> dict[Function, Tangents]:
    """Return every function that the program needs, tried along ``trace``, in the program's units."""
    found: dict[Function, Tangents] = {}
    try:
        with torch.enable_grad():
            traced: dict[Function, Traced] = {}
            for t in range(tree.dates):
                traced |= _of_date(stated, t, tree, trace)
            for index, measure in enumerate(stated.measures):
                if not stated.given(index) and not stated.by_date(measure):
                    traced[Function("money", tree.dates - 1, index)] = _of_paths(stated, index, tree, trace)
            for alike in dict.fromkeys((each.kind, each.which) for each in traced):
                functions = [each for each in traced if (each.kind, each.which) == alike]
                found |= zip(functions, _differentiate([traced[each] for each in functions]), strict=True)
    except RuntimeError as error:
        raise InputError(
            f"a tree needs limits and money that torch can differentiate ({error}); write them in torch, or state the "
            "cash flows in CVXPY with the problem's function tree(t, seen, state, decision)"
        ) from error
    return found


def _name(stated: TreeProblem, function: Function) -> str:
    if function.kind == "money":
        return f"the money of the {stated.measures[function.which].name}"
    return f"the {'cash flow' if function.kind == 'cash' else 'next state'} at date {function.t}"


def check_convex(stated: TreeProblem, function: Function, excess: np.ndarray) -> None:
    """Refuse a function whose planes rise above it by ``excess``, or a next level that leaves its plane."""
    if (abs(excess) if function.kind == "advance" else excess).max() <= CROSSING:
        return
    if function.kind == "advance":
        raise InputError(
            f"at date {function.t} the next state is not affine in the state and the decision, so a tree cannot state "
            "it; make advance affine, with spills and other caps as decisions of their own"
        )
    if function.kind == "limit":
        side, shape = ("lower", "convex") if function.which < stated.width else ("upper", "concave")
        raise InputError(
            f"at date {function.t} the {side} limit is not {shape} in the state, so a tree would give no valid bound; "
            "state limits that make the feasible set convex"
        )
    shape = "convex" if stated.measures[function.which].sign > 0 else "concave"
    raise InputError(
        f"{_name(stated, function)} is not {shape} in the state and the decisions, so a tree would give no valid bound. If "
        "it is, but torch cannot differentiate it, state it in CVXPY with the problem's function tree(t, seen, state, decision)"
    )


def first_planes(stated: TreeProblem, tree: Tree, tries: Trace) -> dict[Function, Planes]:
    """Return the checked planes of every function along the tries. They take the nodes in turn."""
    found = {}
    for function, tried in tangents(stated, tree, tries).items():
        if function.kind != "limit" and not tried.planes.finite.reshape(-1, tried.nodes).any(axis=0).all():
            raise InputError(
                f"{_name(stated, function)} or its slope is not finite for feasible decisions; look for 0/0 in it"
            )
        planes, excess = tried.distinct()
        check_convex(stated, function, excess)
        found[function] = planes[: tried.nodes] if function.kind == "advance" else planes
    return found
