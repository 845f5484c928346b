"""Choosing one date's decisions among those that are allowed and keep the future feasible."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.stages import SOLVED, UNBOUNDED, Answer, Cuts, Program, solve
from torchgal.convex.stages.program import Array, Index
from torchgal.errors import InputError
from torchgal.feasible.linear import projection
from torchgal.feasible.linear.dead_ends import dead_end, describe_seen, elastic, loosened
from torchgal.feasible.linear.money import COST
from torchgal.feasible.linear.stage import ROUNDING, Stage
from torchgal.feasible.linear.viability import Viable
from torchgal.gradients import differentiated
from torchgal.scenarios import Seen

GRANTED = 1e-12
"""A wish that breaks no limit by more than this share of its terms is granted as it is."""


@dataclass(frozen=True)
class Choice:
    """Date ``t``'s ``stage`` on the scenarios ``seen``, with the next state held among the ``viable`` ones."""

    t: int
    seen: Seen
    stage: Stage
    viable: Viable

    @cached_property
    def program(self) -> Program:
        return self.viable.restrict(self.stage.program, self.seen)

    def solve(
        self,
        program: Program,
        states: Array,
        scenarios: Index,
        outcomes: Index | None = None,
        cuts: Cuts | None = None,
        nodes: Index | None = None,
        points: bool = True,
    ) -> Answer:
        """Solve a ``program`` that begins with this date's rows, for ``states`` that end with the statement's.

        Item k is in ``scenarios[k]``, and takes the program's ``outcomes[k]`` (by default the same). Where a scenario is
        more extreme than any foreseen, the next state comes as near to the viable ones as it can. A dead end is refused.
        """
        outcomes = scenarios if outcomes is None else outcomes
        answer = solve(program, states, outcomes, cuts, nodes, points=points)
        if not answer.status.any():
            return answer
        failed, soft = np.flatnonzero(answer.status), np.arange(self.stage.program.rows, self.program.rows)
        own = program.take(outcomes[failed])
        misses = solve(elastic(own, soft), states[failed]).points[:, own.columns :][:, : len(soft)]
        constant = own.constant + np.zeros((len(failed), 1))
        constant[:, soft] -= np.nan_to_num(misses, posinf=0, neginf=0).clip(0)
        eased = loosened(replace(own, constant=constant), ROUNDING * self.stage.typical)
        again = solve(eased, states[failed], None, cuts, None if nodes is None else nodes[failed])
        if again.status.any():
            item = int(np.flatnonzero(again.status != SOLVED)[0])
            raise self.fault(int(again.status[item]), int(scenarios[failed[item]]), states[failed[item]])
        answer.status[failed], answer.bounds[failed], answer.slopes[failed] = SOLVED, again.bounds, again.slopes
        if points:
            answer.points[failed] = again.points[:, : program.columns]
        return answer

    def fault(self, status: int, scenario: int, state: Array) -> InputError:
        """Return the error for a program that was not solved."""
        if status == UNBOUNDED:
            return InputError(
                f"the cost has no lower limit at date {self.t}, where {describe_seen(self.seen, scenario)}: some decision "
                "pays without end; give it a bound, or a constraint"
            )
        return dead_end(self.t, self.seen, self.stage, scenario, state[-len(self.stage.start) :])

    def nearest(self, state: Tensor, places: Index, wishes: Tensor) -> Tensor:
        """Return the decisions whose ``places`` come nearest to ``wishes``, and whose others then cost least."""
        stage, whole = self.stage, len(places) == self.stage.low.shape[1]
        unconfined = whole and not len(self.viable.normals)
        if unconfined and (granted := stage.all_granted(state, wishes, GRANTED)) is not None:
            return granted
        low, high = (bound if whole else bound[:, places] for bound in (stage.low, stage.high))
        wishes = torch.minimum(torch.maximum(wishes, low), high)
        if not math.isfinite(wishes.sum().item() + state.sum().item()):
            raise InputError(
                f"a wish at date {self.t} is not finite; look in its rule for 0/0, or give the decision bounds"
            )
        open_ = ~self._granted(state, wishes) if whole else torch.ones(state.shape[:2], dtype=torch.bool)
        if not open_.any():
            return wishes
        scenarios, columns = open_.nonzero()[:, 1].numpy(), places + stage.decided.start
        program, own, wished = self.program.take(scenarios), state[open_], wishes[open_]

        def points_of(program: Program) -> Array:
            return self.solve(program, own.detach().numpy(), scenarios, np.arange(len(own))).points

        points = projection.nearest(program, columns, wished.detach().numpy(), points_of, stage.typical)
        if not whole:
            priced = stage.priced(self.program, {COST: 1.0}).take(scenarios)
            points = points_of(priced.with_bounds(columns, points[:, columns], points[:, columns]))
        if differentiated(own, wished):
            moved = projection.with_gradient(program, points, own, columns, wished)[:, stage.decided]
        else:
            moved = torch.from_numpy(points[:, stage.decided])
        return wishes.index_put((open_,), moved) if whole else moved.reshape(*state.shape[:2], -1)

    def _granted(self, state: Tensor, decision: Tensor) -> Tensor:
        stage, state, decision = self.stage, state.detach(), decision.detach()
        granted = stage.breach(state, decision) <= GRANTED
        if len(self.viable.normals):
            after, normals = (
                stage.dynamics(stage.point(state, decision, atoms=False)),
                torch.from_numpy(self.viable.normals),
            )
            excess = after @ normals.T + torch.from_numpy(self.program.constant[:, stage.program.rows :])
            granted &= (excess <= GRANTED * (after.abs() + stage.typical) @ normals.abs().T).all(dim=-1)
        return granted
