"""A risk measure with expectation constraints, as the mean cost of a model with a few more states.

A constraint is priced at its multiplier. A measure such as mean-CVaR is the mean loss plus the least, over thresholds z,
of the mean of a convex function of loss − z (Rockafellar and Uryasev 2000; Ben-Tal and Teboulle 2007). So the loss so far
less z is one more state, whose start is chosen before date 0, and the last date pays for where it ends.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.stages import SOLVED, Block, Cuts, Program, solve
from torchgal.convex.stages.program import Array, Index
from torchgal.feasible.linear.choosing import Choice
from torchgal.feasible.linear.stage import Stage, as_row

LATEST = 8
"""This many of the latest cuts tell the size of money. The first may be far too low."""


class Kink(NamedTuple):
    """A convex piecewise linear function of a loss less its threshold, which is zero at zero.

    The loss is ``sign`` times the money of that ``name``. The ``slopes`` rise through zero, and change at the ``edges``.
    """

    name: str
    sign: float
    slopes: list[float]
    edges: list[float]
    threshold: float | None = None
    """A utility's threshold is fixed. Any other is chosen before date 0."""

    def paid(self, program: Program, column: int) -> Program:
        """Return ``program`` with the function of a ``column`` added to its cost, as the sum of a part for each slope."""
        ends = np.array([-np.inf, *self.edges, np.inf])
        below, above = np.minimum(ends, 0), np.maximum(ends, 0)
        parts = program.columns + np.arange(len(self.slopes))
        program = program.with_columns(len(parts), -np.diff(below), np.diff(above), np.array(self.slopes))
        row = Block.of(np.append(1.0, -np.ones(len(parts)))[None], np.append(column, parts))
        return program.with_rows(row, np.zeros(1), equal=True)


def within(program: Program, radius: Any, count: int) -> Program:
    """Return the program with its last ``count`` next states within ``radius`` of zero, or of their own bounds.

    The radius is a number, or (outcomes, 1).
    """
    if (least := radius.min() if isinstance(radius, np.ndarray) else radius) == math.inf:
        return program
    columns = program.next[-count:]
    if (key := ("reach", count)) not in program.known:
        program.known[key] = max(-program.low[:, columns].min(), program.high[:, columns].max())
    if program.known[key] <= least:
        return program
    low, high = program.low.take(columns, axis=1), program.high.take(columns, axis=1)
    return program.with_bounds(
        columns, np.maximum(low, np.minimum(-radius, high)), np.minimum(high, np.maximum(radius, low))
    )


@dataclass(frozen=True)
class Pricing:
    """The cost is each named money at its price, plus the ``kinks``, plus ``constant``.

    The *priced state* is a number for each kink, and then the statement's state. States that have no bounds are held
    within ``reach`` of zero.
    """

    prices: dict[str, float]
    kinks: list[Kink] = field(default_factory=list)
    constant: float = 0.0
    reach: float = math.inf

    def describe(self) -> dict[str, Any]:
        return vars(self) | {"kinks": [list(kink) for kink in self.kinks]}

    @staticmethod
    def restore(data: dict[str, Any]) -> "Pricing":
        return Pricing(data["prices"], [Kink(*kink) for kink in data["kinks"]], data["constant"], data["reach"])

    @property
    def chosen(self) -> Index:
        """The places in the priced state of the thresholds that are chosen before date 0."""
        return np.flatnonzero([kink.threshold is None for kink in self.kinks])

    def opening(self, start: Array) -> Program:
        """Return the program before date 0, which chooses the thresholds. Its columns are the priced state."""
        low, high = (
            np.append([end if kink.threshold is None else -kink.threshold for kink in self.kinks], start)[None]
            for end in (-np.inf, np.inf)
        )
        return Program(np.zeros(low.shape), low, high, next=np.arange(low.shape[1]))

    def open(self, start: Array, cuts: Cuts) -> tuple[Array, float, Array]:
        """Return the best priced state before date 0, the ``cuts``' value there, and its slopes in the statement's state.

        No row tells the solver the units, so the states are measured from the start, and all is brought to the size of one.
        """
        planes, count = cuts.planes(0), len(self.kinks)
        heights, slopes = planes[:, 0] + planes[:, 1 + count :] @ start, planes[:, 1 + count :]
        if not count:
            return start.copy(), float(heights.max()), slopes[heights.argmax()]
        money, steep = (np.exp2(np.frexp(np.abs(each).max(axis=0))[1]) for each in (heights[-LATEST:], slopes))
        program = self.opening(0 * start)
        order = np.roll(np.arange(program.columns), -count)  # the solver holds the first columns
        low, high = program.low[:, order] / money, program.high[:, order] / money
        scaled = Cuts.of(np.column_stack([heights / money, planes[:, 1 : 1 + count], slopes / steep]), cuts.counts)
        answer = solve(Program(program.cost, low, high, next=order.argsort()), 0 * start[None], cuts=scaled)
        assert answer.status[0] == SOLVED  # it has a floor, and no rows
        state = np.append(money * answer.points[0, len(start) :], start)
        return state, float(money * answer.bounds[0]), steep * answer.slopes[0]

    def program(self, choice: Choice, last: bool) -> Program:
        """Return a date's program in the priced state."""
        stage, count = choice.stage, len(self.kinks)
        program = stage.priced(choice.program, self.prices)
        program = program if last else within(program, self.reach, len(program.next))
        if not count:
            return program
        program = program.with_first_columns(count)
        after = program.columns + np.arange(count)
        program = program.with_columns(count, -np.inf, np.inf)
        for at, kink in enumerate(self.kinks):
            row, constant = (
                as_row(stage.money[kink.name]) if kink.name in stage.money else (np.zeros((1, 0)), np.zeros(1))
            )
            carried = Block.of(np.array([[1.0, -1.0]]), np.array([at, after[at]]))
            added = Block.of(kink.sign * row[:, None]).shifted(columns=count)
            program = program.with_rows(carried | added, kink.sign * constant[:, None], equal=True)
            if last:
                program = kink.paid(program, int(after[at]))
        return replace(program, next=np.concatenate([after, program.next]))

    def advance(self, stage: Stage, state: Tensor, decision: Tensor) -> Tensor:
        """Return the priced state (strategies, scenarios, numbers) after ``decision``."""
        if not self.kinks:
            return stage.after(state, decision).to(state)
        point = stage.point(own := state[..., len(self.kinks) :], decision)
        losses = [
            state[..., at, None].cpu() + (kink.sign * stage.money[kink.name](point) if kink.name in stage.money else 0)
            for at, kink in enumerate(self.kinks)
        ]
        return torch.cat([*losses, stage.after(own, decision)], dim=-1).to(state)
