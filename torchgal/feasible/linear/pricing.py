"""A risk measure with expectation constraints, as the mean cost of a model with a few more states.

A constraint is priced at its multiplier. A measure such as mean-CVaR is the mean loss plus the least, over thresholds z,
of E max(below · (loss − z), above · (loss − z)) (Rockafellar and Uryasev 2000). So the loss so far less z is one more
state, whose start is chosen before date 0, and the last date pays for where it ends.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.stages import Block, Program
from torchgal.feasible.linear.choosing import Choice
from torchgal.feasible.linear.stage import Stage, as_row


class Kink(NamedTuple):
    """A loss, ``sign`` times the money of that ``name``, and the slopes ``below`` ≤ 0 ≤ ``above`` around its threshold."""

    name: str
    sign: float
    below: float
    above: float


def within(program: Program, radius: Any, count: int) -> Program:
    """Return the program with its last ``count`` next states within ``radius`` of zero, or of their own bounds.

    The radius is a number, or (outcomes, 1).
    """
    columns = program.next[-count:]
    low, high = program.low[:, columns], program.high[:, columns]
    if low.min() >= -np.min(radius) and high.max() <= np.min(radius):
        return program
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
                pieces = Block.of(
                    np.array([[kink.below, -1], [kink.above, -1]]), np.array([after[at], program.columns])
                )
                program = program.with_columns(1, 0.0, np.inf, 1.0).with_rows(pieces, np.zeros(2))
        return replace(program, next=np.concatenate([after, program.next]))

    def advance(self, stage: Stage, state: Tensor, decision: Tensor) -> Tensor:
        """Return the priced state (strategies, scenarios, numbers) after ``decision``."""
        point = stage.point(state[..., len(self.kinks) :], decision, atoms=bool(self.kinks))
        losses = [
            state[..., at, None].cpu() + (kink.sign * stage.money[kink.name](point) if kink.name in stage.money else 0)
            for at, kink in enumerate(self.kinks)
        ]
        return torch.cat([*losses, stage.dynamics(point)], dim=-1).to(state)
