"""A rule that solves one small program a date: today's cost plus the highest cut on the cost to go."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.learned.rule import Learned, inputs
from torchgal.basis.valuation import Valuation
from torchgal.convex.stages import SOLVED, Cuts, Program, solve
from torchgal.convex.stages.program import Index
from torchgal.errors import InputError
from torchgal.feasible import Linear
from torchgal.feasible.linear.choosing import Choice
from torchgal.feasible.linear.pricing import Pricing, within
from torchgal.scenarios import Seen
from torchgal.scenarios.chain import Locator


class CutRule(Learned, Valuation):
    """``tensors`` has the ``pricing``, and the priced state's ``start``.

    For each date but the last, ``locators`` tell the node from today's inputs (without the features, if the chain is
    ``exact``). ``cuts`` has each date's ``planes`` and each node's ``counts``, on the mean cost from that date on.
    They say little of states beyond ``radius``, so the next state stays within that, or twice today's, where it can.
    """

    kind = "cuts-1"

    @cached_property
    def linear(self) -> Linear:
        if (linear := self.allowed.as_linear()) is None:
            raise InputError("its cuts need a Linear statement")
        return linear

    @cached_property
    def pricing(self) -> Pricing:
        return Pricing.restore(self.tensors["pricing"])

    @cached_property
    def _cuts(self) -> list[Cuts]:
        return [Cuts.of(each["planes"].cpu().numpy(), each["counts"].cpu().numpy()) for each in self.tensors["cuts"]]

    @property
    def exhaustive(self) -> bool:  # type: ignore[override]
        return self.tensors["exhaustive"]

    @property
    def valuation(self) -> Valuation:  # type: ignore[override]
        return self

    @property
    def start(self) -> Tensor:
        return self.tensors["start"]

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return self.tensors["notes"]

    def describe_cuts(self) -> dict[str, Any]:
        return {key: self.tensors[key] for key in ("cuts", "multipliers", "digest")}

    def begin(self, rows: Tensor, like: Tensor) -> Any:
        return self.start.to(rows.device).expand(1, len(rows), -1)

    def _today(self, t: int, seen: Seen, count: int) -> tuple[Choice, Program, Cuts | None, Index, Index]:
        """Return the date's choice, program and cuts; then the scenarios in the order of their nodes, and those nodes."""
        choice, last = self.linear.choice(t, seen), t + 1 == len(self._cuts)
        if last:
            return choice, self.pricing.program(choice, last), None, np.arange(count), np.zeros(count, dtype=np.int64)
        locator = Locator(*(each.cpu() for each in self.tensors["locators"][t]))
        nodes = locator(inputs(t, seen, None if self.tensors["exact"] else self.features)).numpy()
        order = np.argsort(nodes, kind="stable")
        return choice, self.pricing.program(choice, last), self._cuts[t + 1], order, nodes[order]

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        choice, program, cuts, order, nodes = self._today(t, seen, state.shape[1])
        states, count = state[0].detach().cpu().numpy(), len(self.linear.start)
        sizes = 2 * np.abs(states[:, -count:]).max(axis=1, keepdims=True)
        radius = self.tensors["radius"] if sizes.max() <= self.tensors["radius"] else sizes.clip(self.tensors["radius"])
        near = program if cuts is None else within(program, radius, count)
        answer = solve(near, states[order], order, cuts, nodes, confirm=False)
        points, failed = answer.points, answer.status != SOLVED
        if failed.any():
            points[failed] = choice.solve(
                program, states[order[failed]], order[failed], None, cuts, nodes[failed]
            ).points
        decisions = np.empty((len(order), self.linear.size))
        decisions[order] = points[:, state.shape[2] :][:, : self.linear.size]
        return torch.from_numpy(decisions)[None].to(state.device)

    def step(self, t: int, seen: Seen, state: Any) -> tuple[Tensor, Any]:
        decision = self.wish(t, seen, state)
        return decision, self.advance(t, seen, state, decision)

    def advance(self, t: int, seen: Seen, state: Tensor, decision: Tensor) -> Tensor:
        return self.pricing.advance(self.linear.stage(t, seen), state, decision)

    def loss_to_go(self, t: int, seen: Seen, state: Tensor) -> tuple[Tensor, Tensor]:
        _, program, cuts, order, nodes = self._today(t, seen, state.shape[1])
        answer = solve(program, state[0].cpu().numpy()[order], order, cuts, nodes, points=False, confirm=False)
        table = np.empty((len(order), 1 + state.shape[2]))
        table[order] = np.where(answer.status[:, None], np.nan, np.column_stack([answer.bounds, answer.slopes]))
        both = torch.from_numpy(table).to(state.device)
        return both[:, 0], both[:, 1:]
