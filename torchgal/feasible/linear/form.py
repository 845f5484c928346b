"""A date's model, read once and kept as an affine function of what is seen, as most models are."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.polyhedron import AffineMap
from torchgal.errors import InputError
from torchgal.feasible.linear.reading import Writer, checked, read_stage, run_model
from torchgal.feasible.linear.stage import Stage
from torchgal.feasible.linear.watching import NotAffine, release, watch
from torchgal.gradients import differentiated
from torchgal.scenarios import Seen

FAR = 2.0**200
"""Slopes are read this far along each axis, where the constants are lost in rounding, so that no digit of a slope is."""
MOST_INPUTS = 64
"""Where more numbers are seen, running the model is as quick."""
CANCELLED = 2.0**-50
"""A sum below this share of its constant is zero, but for rounding."""

BOUNDS = ("low", "high", "next_low", "next_high")


class Table:
    """A table (scenarios, numbers) as a function of the inputs, from its ``values`` at zero and far along each axis."""

    def __init__(self, values: Tensor) -> None:
        numbers = values.numpy()
        base, far = numbers[:1].copy(), numbers[1:]
        slopes = np.subtract(far, base, out=np.zeros(far.shape), where=far != base) / FAR
        if not np.isfinite(slopes).all():
            raise NotAffine
        self.base = torch.from_numpy(base)
        self.slopes = [(at, torch.from_numpy(row)) for at, row in enumerate(slopes) if row.any()]
        self.may_cancel = bool(base[0, slopes.any(axis=0)].any())

    def __call__(self, inputs: Tensor) -> Tensor:
        table = self.base
        for at, slope in self.slopes:  # a product of matrices would round a scenario by its place in the batch
            table = table + (inputs[:, at : at + 1] if inputs.shape[1] > 1 else inputs) * slope
        if self.may_cancel:
            table = table - table.detach().where(table.abs() < CANCELLED * self.base.abs().nan_to_num(posinf=0), 0.0)
        return table


def _map_with(functions: AffineMap, change: Callable[[Any], Any]) -> AffineMap:
    constant, varying = change(functions.constant), change(functions.varying)
    return AffineMap(functions.fixed, constant, functions.rows, functions.columns, varying)


def _limits_with(stage: Stage, change: Callable[[Any], Any]) -> Stage:
    """Return the stage with a ``change`` made to each table but those of its money."""
    return replace(
        stage,
        atoms=[replace(atom, pieces=[_map_with(piece, change) for piece in atom.pieces]) for atom in stage.atoms],
        constraints=_map_with(stage.constraints, change),
        dynamics=_map_with(stage.dynamics, change),
        **{name: change(getattr(stage, name)) for name in BOUNDS},
    )


def shapes_of(seen: Seen) -> list[tuple[str, torch.Size]]:
    return [(name, seen[name].shape[2:]) for name in seen]


def _inputs(seen: Seen) -> Tensor:
    columns = [seen[name].reshape(seen[name].shape[1], -1).cpu().double() for name in seen]
    return columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)


def _kept(values: Tensor) -> Table | Tensor:
    """Return a function for a table that varies, and else its one row."""
    if differentiated(values):
        raise NotAffine
    if len(values) == 1:
        return values.clone()
    return table if (table := Table(values)).slopes else table.base


def _at(inputs: Tensor, table: Table | Tensor) -> Tensor:
    return table if isinstance(table, Tensor) else table(inputs)


class Form:
    """Date ``t`` of a model, for variables of these ``shapes``: its ``limits`` and ``money``, with functions for tables.

    Where only prices vary, the limits are one ``steady`` stage, and all that follows from them is worked out once.
    """

    @staticmethod
    def read(write: Writer, t: int, seen: Seen) -> "Form | None":
        """Return the date's form, or None if the model is not shown to be affine in what is ``seen``."""
        shapes = shapes_of(seen)
        sizes = [shape.numel() for _, shape in shapes]
        if not 0 < sum(sizes) <= MOST_INPUTS:
            return None
        parts = torch.from_numpy(FAR * np.eye(1 + sum(sizes))[:, 1:]).split(sizes, dim=1)
        probes = {name: part.reshape(len(part), *shape) for (name, shape), part in zip(shapes, parts, strict=True)}
        try:
            return Form(write, t, shapes, run_model(write, t, probes, watch, release))
        except (NotAffine, Exception):  # a true fault comes again, and is worded, when real scenarios are read
            return None

    def __init__(self, write: Writer, t: int, shapes: list[tuple[str, torch.Size]], probed: Stage) -> None:
        self.write, self.t, self.shapes = write, t, shapes
        self.steady: Stage | None = None
        self.limits = replace(_limits_with(probed, _kept), money={})
        self.money = {name: _map_with(each, _kept) for name, each in probed.money.items()}

    def fits(self, seen: Seen) -> bool:
        return shapes_of(seen) == self.shapes

    def key(self) -> tuple[Any, ...] | None:
        """Return what identifies limits that are steady. Prices on atoms must be checked for convexity in each batch."""
        limits, tables = self.limits, list[Any]()
        maps = [limits.constraints, limits.dynamics, *(piece for atom in limits.atoms for piece in atom.pieces)]
        for each in maps:
            tables += [each.fixed, each.constant, each.rows, each.columns, each.varying]
        tables += [limits.start, limits.equal, *(getattr(limits, name) for name in BOUNDS)]
        on_atoms = limits.atoms and any((each.columns >= limits.decided.stop).any() for each in self.money.values())
        if on_atoms or not all(isinstance(table, Tensor) for table in tables):
            return None
        atoms = tuple((atom.columns.start, atom.columns.stop, atom.squared) for atom in limits.atoms)
        return limits.groups, atoms, *((table.shape, table.numpy().tobytes()) for table in tables)

    def settle(self, steady: Stage) -> None:
        """Take the checked limits, which other dates may share."""
        self.limits = self.steady = steady

    def stage(self, seen: Seen) -> Stage:
        """Return the checked stage on the scenarios ``seen``."""
        if self.steady is not None:
            return self.steady.with_money(_Money(self, seen))
        at = partial(_at, _inputs(seen))
        money = {name: _map_with(each, at) for name, each in self.money.items()}
        try:
            return checked(replace(_limits_with(self.limits, at), money=money))
        except InputError:
            return self.reread(seen)

    def reread(self, seen: Seen) -> Stage:
        """Run the model itself, which has the last word on a fault."""
        return read_stage(self.write, self.t, {name: seen[name][0] for name in seen})


class _Money(Mapping[str, AffineMap]):
    """A form's money on some scenarios, which is worked out only if it is asked for."""

    def __init__(self, form: Form, seen: Seen) -> None:
        self.form, self.seen, self.found = form, seen, dict[str, AffineMap]()

    def __getitem__(self, name: str) -> AffineMap:
        if name not in self.found:
            inputs = _inputs(self.seen)
            finite = math.isfinite(inputs.sum().item())
            self.found[name] = (
                _map_with(self.form.money[name], partial(_at, inputs))
                if finite
                else self.form.reread(self.seen).money[name]
            )
        return self.found[name]

    def __contains__(self, name: object) -> bool:
        return name in self.form.money

    def __iter__(self) -> Iterator[str]:
        return iter(self.form.money)

    def __len__(self) -> int:
        return len(self.form.money)
