"""Running a user's model of one scenario on many at once, and checking that what it states is convex."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.polyhedron import AffineMap
from torchgal.convex.stages.program import Array, Index
from torchgal.errors import InputError
from torchgal.feasible.linear.expression import Expression
from torchgal.feasible.linear.model import Declared, Model, Variable
from torchgal.feasible.linear.money import COST
from torchgal.feasible.linear.stage import Definition, Stage, joined
from torchgal.scenarios import Seen

Writer = Callable[[int, Seen, Model], Any]

NO_BOUND = 1e20
"""A bound this large means none, as it does to solvers. Taken as a number, it would drown all the others."""


def read_stage(write: Writer, t: int, variables: Mapping[str, Tensor]) -> Stage:
    """Return the stage that ``write`` states at date ``t`` for ``variables``, each (scenarios, ...)."""
    try:
        return checked(run_model(write, t, variables))
    except InputError as error:
        raise InputError(f"in the model at date {t}, {error}") from error
    except (RuntimeError, TypeError, IndexError) as error:
        raise InputError(
            f"the model failed at date {t}: {str(error).split('. ')[0]}. It is called as f(t, seen, model) for one "
            "scenario; on what is seen use torch's functions (torch.where for an if) and float64 tensors, not NumPy's, and "
            "on states and decisions their own methods (x.sum(), x.abs(), x.clamp(min=0))"
        ) from error


def run_model(
    write: Writer,
    t: int,
    variables: Mapping[str, Tensor],
    entering: Callable[[Tensor], Tensor] = lambda value: value,
    leaving: Callable[[Tensor], Tensor] = lambda value: value,
) -> Stage:
    """Return the stage as it is written. Each variable passes ``entering``, and each table ``leaving``.

    The function runs once, under ``torch.vmap``. What does not depend on the scenario comes back without a copy for each.
    """
    model = Model()
    expressions: list[Expression] = []

    def run(one: dict[str, Tensor]) -> list[Tensor]:
        cost = write(t, Seen({name: entering(value) for name, value in one.items()}), model)
        if cost is None:
            raise InputError("it must return the date's cost, or 0; a gain is a negative cost")
        model.counts[COST] = model.one_number("the cost", cost)
        expressions.extend(_expressions(model))
        tensors = [part for each in expressions for part in (each.constant, *(numbers for _, numbers in each.terms))]
        tensors += [bound for each in model.decisions + model.states for bound in (each.low, each.high)]
        return [leaving(tensor).reshape(-1) for tensor in tensors + [each.start for each in model.states]]  # type: ignore[arg-type]

    tables = torch.vmap(run)({name: value.cpu().double() for name, value in variables.items()})
    return _assemble(model, expressions, (table if table.stride(0) else table[:1] for table in tables))


def checked(stage: Stage) -> Stage:
    """Return a stage without its huge bounds, or refuse one that is not finite or not convex."""
    lows = {name: getattr(stage, name) for name in ("low", "next_low")}
    highs = {name: getattr(stage, name) for name in ("high", "next_high")}
    stage = replace(
        stage,
        **{name: low.masked_fill(low <= -NO_BOUND, -np.inf) for name, low in lows.items()},
        **{name: high.masked_fill(high >= NO_BOUND, np.inf) for name, high in highs.items()},
    )
    _check_numbers(stage)
    if stage.atoms:
        _check_convexity(stage)
    return stage


def _expressions(model: Model) -> list[Expression]:
    """Return every expression of a finished model, in the order in which ``_assemble`` takes them."""
    if not model.states or not model.decisions:
        raise InputError("it needs at least one state and one decision; see model.state and model.decision")
    after = []
    for each in model.states:
        if each.next is None:
            raise InputError(
                f'the state "{each.variable.name}" has no next value; give it with model.next(state, value)'
            )
        after.append(each.next)
    pieces = [piece for atom in model.atoms for piece in atom.pieces]
    return [*pieces, *(relation.excess for _, relation in model.constraints), *after, *model.counts.values()]


class _Terms:
    """Entries of a matrix, gathered term by term."""

    def __init__(self) -> None:
        self.rows, self.columns = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
        self.numbers: list[Tensor] = []

    def add(self, rows: Index, columns: Index, numbers: Tensor) -> None:
        self.rows.append(rows)
        self.columns.append(columns)
        self.numbers.append(numbers)

    def joined(self) -> tuple[Tensor, Tensor, Tensor]:
        rows, columns = (torch.from_numpy(np.concatenate(each)) for each in (self.rows, self.columns))
        return rows, columns, joined(self.numbers)


def _assemble(model: Model, expressions: list[Expression], tables: Iterator[Tensor]) -> Stage:
    declared = [each.expression for each in (*model.states, *model.decisions, *model.atoms)]  # type: ignore[attr-defined]
    place = np.concatenate([each.terms[0][0].numpy().ravel() for each in declared]).argsort()
    waiting = iter(expressions)

    def take(count: int) -> AffineMap:
        """Return the next ``count`` expressions as one map."""
        constants, first = [], 0
        fixed, varying = _Terms(), _Terms()
        for _, expression in zip(range(count), waiting, strict=False):
            constants.append(next(tables))
            rows = np.arange(first, first := first + expression.shape.numel())
            for columns, _ in expression.terms:
                numbers = next(tables)
                kind = fixed if numbers.shape[0] == 1 else varying
                kind.add(rows.repeat(columns.shape[-1]), place[columns.numpy().ravel()], numbers)
        at_rows, at_columns, numbers = fixed.joined()
        matrix = numbers.new_zeros(first, model.width).index_put_((at_rows, at_columns), numbers[0], accumulate=True)
        at_rows, at_columns, numbers = varying.joined()
        if len(at_rows) and not (used := numbers.any(dim=0)).all():
            at_rows, at_columns, numbers = (
                at_rows[used],
                at_columns[used],
                numbers[:, used] if used.any() else numbers[:1, :0],
            )
        return AffineMap(matrix, joined(constants), at_rows, at_columns, numbers)

    def bounds(variables: list[Declared]) -> tuple[Tensor, Tensor]:
        both = [next(tables) for _ in range(2 * len(variables))]
        return joined(both[::2]), joined(both[1::2])

    ends = list(accumulate(each.shape.numel() for each in declared))[-len(model.atoms) - 1 :]
    atoms = [
        Definition(slice(*ends[at : at + 2]), [take(1) for _ in atom.pieces], atom.squared)
        for at, atom in enumerate(model.atoms)
    ]
    constraints, dynamics = take(len(model.constraints)), take(len(model.states))
    money = {name: take(1) for name in model.counts}
    limits, start = (*bounds(model.decisions), *bounds(model.states)), joined(list(tables))
    if len(start) > 1:
        raise InputError("a state's start cannot depend on what is seen; let its next value at date 0 do so")
    groups = tuple(Variable(name, tuple(relation.excess.shape)) for name, relation in model.constraints)
    equal = [relation.equal for _, relation in model.constraints for _ in range(relation.excess.shape.numel())]
    states, decisions = (tuple(each.variable for each in part) for part in (model.states, model.decisions))
    kinds = torch.tensor(equal, dtype=torch.bool)
    return Stage(states, decisions, groups, start[0], atoms, constraints, kinds, dynamics, money, *limits)


def entry_names(variables: tuple[Variable, ...]) -> list[str]:
    return [name for variable in variables for name in variable.entries()]


def on_atoms(functions: AffineMap, columns: slice) -> tuple[Tensor, Tensor]:
    """Return each function's least and greatest coefficient on the atoms in ``columns``, counting a zero."""
    own = (functions.columns >= columns.start) & (functions.columns < columns.stop)
    rows, varying = functions.rows[own], functions.varying[:, own].detach()
    fixed = torch.nn.functional.pad(functions.fixed[:, columns].detach(), (0, 1))
    if len(rows):  # terms at one place add up
        places, which = (rows * fixed.shape[1] + functions.columns[own] - columns.start).unique(return_inverse=True)
        sums = fixed.flatten()[places].expand(len(varying), -1).index_add(1, which, varying)
        least, most = (fixed.flatten().index_copy(0, places, end).reshape(fixed.shape) for end in sums.aminmax(dim=0))
        return least.amin(dim=1), most.amax(dim=1)
    return fixed.amin(dim=1), fixed.amax(dim=1)


def bends(stage: Stage, name: str) -> set[float]:
    """Return the signs with which atoms enter some money: 1 for convex parts, and -1 for concave ones."""
    if not stage.atoms:
        return set()
    least, most = on_atoms(stage.money[name], slice(stage.decided.stop, stage.width))
    return {sign for sign, found in ((-1.0, least < 0), (1.0, most > 0)) if found}


def _refuse(wrong: Tensor | Array, names: tuple[Variable, ...], fault: str) -> None:
    if wrong.any():
        raise InputError(fault.format(f'"{entry_names(names)[int(np.flatnonzero(wrong)[0])]}"'))


def _broken(functions: AffineMap) -> Array:
    """Say which functions hold NaN or infinity. NumPy is the faster on arrays this small."""
    fixed, constant, varying = (
        each.detach().numpy() for each in (functions.fixed, functions.constant, functions.varying)
    )
    broken = ~(np.isfinite(fixed).all(axis=1) & np.isfinite(constant).all(axis=0))
    broken[functions.rows.numpy()[~np.isfinite(varying).all(axis=0)]] = True
    return broken


def _check_numbers(stage: Stage) -> None:
    """Refuse numbers that are not finite, and bounds that cross."""
    _refuse(_broken(stage.constraints), stage.groups, "the constraint {} holds NaN or infinity")
    wrong = _broken(stage.dynamics) | ~np.isfinite(stage.start.detach().numpy())
    _refuse(wrong, stage.states, "the start or the next value of {} is not finite")
    for name, function in stage.money.items():
        if _broken(function).any():
            raise InputError(f"""the {f'count "{name}"' if name else "cost"} holds NaN or infinity""")
    for *pair, names in ((stage.low, stage.high, stage.decisions), (stage.next_low, stage.next_high, stage.states)):
        low, high = np.broadcast_arrays(*(each.detach().numpy() for each in pair))  # type: ignore[attr-defined]
        if (wrong := ~(low <= high) | (low == np.inf) | (high == -np.inf)).any():
            place = tuple(np.argwhere(wrong)[0])
            raise InputError(
                f'"{entry_names(names)[place[1]]}" would have to be at least {low[place]:g} and at most {high[place]:g}'
            )


def _check_convexity(stage: Stage) -> None:
    atoms = slice(stage.decided.stop, stage.width)
    least, most = on_atoms(stage.constraints, atoms)
    fault = "the constraint {} is not convex: abs, maximum and clamp(min=) belong on the smaller side of an inequality"
    _refuse((least < 0) | (stage.equal & (most > 0)), stage.groups, fault)
    least, most = on_atoms(stage.dynamics, atoms)
    _refuse(least < most, stage.states, "the next value of {} is not linear; make its kinked part a decision")
    if -1 in bends(stage, COST):
        raise InputError("the cost is not convex: abs, maximum, clamp(min=) or square has a negative factor")
    for atom in stage.atoms:
        for piece in atom.pieces:
            least, most = on_atoms(piece, atoms)
            if _broken(piece).any() or (least < 0).any() or (atom.squared and most.any()):
                raise InputError(
                    "abs and square take finite linear expressions, and maximum finite convex ones; for the square of a "
                    "kinked amount, square a decision that is required to be at least that amount"
                )
        inner = [stage.constraints, *(piece for each in stage.atoms for piece in each.pieces)]
        if atom.squared and any(on_atoms(each, atom.columns)[1].any() for each in inner):
            raise InputError("a square can only be added to the cost or to a count; constraints are linear")
