"""A dual policy: prices for the state at each date, which bound the optimum on any process (Rockafellar and Wets 1976).

Let λₜ be a price for the state xₜ before date t that is known at date t, and yₜ the mean of λₜ₊₁ given all up to date t.
No policy can know λₜ₊₁ when it chooses xₜ₊₁, so E (yₜ − λₜ₊₁) · xₜ₊₁ = 0. Adding these terms to the cost parts the dates:

    E cost = E Σₜ (costₜ − λₜ · xₜ + yₜ · xₜ₊₁) ≥ E Σₜ the least of that over all states and decisions allowed at date t

This is the charge on the surprise in the value's slope (Brown and Smith 2011), with each path's problem answered by a
dual feasible point. It holds for any prices; cuts only serve to choose good ones. Each date's outcome is picked among a
few random branches such that it has the process's own law, and yₜ is the mean over those very branches, so it is exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgal import progress
from torchgal.basis.learned.cuts import CutRule, Today
from torchgal.convex.stages import SOLVED, Program, solve
from torchgal.convex.stages.program import Array
from torchgal.errors import InputError
from torchgal.feasible.linear.pricing import Pricing
from torchgal.feasible.linear.viability import Viable
from torchgal.optimum.cuts.splitting import charged, master, split
from torchgal.scenarios import Batch, Process, State, observe
from torchgal.scenarios.branching import Branches, branch, odd_share
from torchgal.scenarios.quadrature import stratified, tail_strata

Tolls = Callable[[Batch, Array, torch.Generator], tuple[Array, Array]]
"""From whole paths and their last prices, a further cost: its slopes (dates, n, decision), and its fixed part (n,)."""


@dataclass
class DualPolicy:
    """Prices for the model of ``rule`` under ``pricing``, chosen by that rule's cuts on so many ``branches``.

    Trial states lie within ``trust`` (state,) of where the rule would go. ``furthest`` is the largest state that any was.
    """

    rule: CutRule
    pricing: Pricing
    process: Process
    branches: int
    trust: Array
    tolls: Tolls | None = None
    furthest: float = 0.0

    @property
    def _reach(self) -> float | None:
        """One normal factor has strata of equal width out to this far, about as far as so many draws would go."""
        one_normal = self.process.factors == 1 and self.process.law == "normal"
        return math.sqrt(2 * math.log(self.branches)) if one_normal else None

    def draws(self, paths: int) -> float:
        """Return how many independent shocks would reach as far into a date's tails as the branches of ``paths`` do."""
        if self._reach is None:
            return paths * self.branches
        return paths / (math.erfc(self._reach * (1 - 2 / self.branches) / math.sqrt(2)) / 2)

    def _branch(self, t: int, variables: State, count: int, random: torch.Generator) -> Branches:
        if t == 0 and not self.process.random_start:
            return Branches(variables, torch.ones(count, 1, dtype=torch.float64))
        if self._reach is not None:
            return branch(self.process, t, variables, tail_strata(count, self.branches, self._reach, random))
        weights = torch.full((self.branches,), 1 / self.branches, dtype=torch.float64)
        shocks = stratified(count, self.branches, self.process.factors, random)
        return branch(self.process, t, variables, (shocks, weights))

    @torch.no_grad()
    def sample(self, count: int, random: torch.Generator) -> Tensor:
        """Return independent terms and their likelihood ratios, (count, 2). The mean is at most that of any priced cost."""
        kinks, linear, rows = self.pricing.kinks, self.rule.linear, np.arange(count)
        variables = self.process.initial(count, torch.zeros(1, dtype=torch.float64))
        program, state = self.pricing.opening(linear.start.numpy()), np.tile(self.rule.start.cpu().numpy(), (count, 1))
        prices, total = np.zeros(state.shape), np.full(count, self.pricing.constant)
        viable, seen = Viable.everything(len(linear.start)), observe(variables)
        ratios, programs, history = torch.ones(count, dtype=torch.float64), list[Program](), list[State]()
        for t in progress.each("pricing the states", range(self.process.dates), "date"):
            branches = self._branch(t, variables, count, random)
            law, ahead = branches.probabilities.numpy(), self.rule.on(t, observe(branches.states))
            near = master(charged(program, prices), state - self.trust, state + self.trust)
            near = replace(viable.restrict(replace(near, next=near.next[len(kinks) :]), seen), next=near.next)
            found = split(near, state, partial(_values, program, ahead, law), law, kinks, prices)
            if self.tolls is None or not t:
                total += _least(charged(program, prices, found.mean), count, t - 1)
            else:  # tolls are known only when the path is
                programs.append(charged(program, prices, found.mean))
            taken, ratio = branches.pick(random, odd_share(self.process))
            pick, ratios = taken.numpy(), ratios * ratio
            total -= found.worths[rows, pick] - (law * found.worths).sum(axis=1)  # its mean over the picks is zero
            variables = branches.chosen(torch.from_numpy(rows), taken)
            history += [variables] * (self.tolls is not None)
            prices, picked = found.prices[rows, pick], rows * law.shape[1] + pick
            viable, seen = ahead.choice.viable, observe(variables)
            # The viable states were found from a sample, so they guide the prices but do not confine the bound.
            unconfined = replace(ahead.choice, viable=Viable.everything(len(linear.start)))
            bounds = program.low[:, program.next], program.high[:, program.next]
            program = self.pricing.program(unconfined, t + 1 == self.process.dates).take(picked)
            program = program.with_bounds(slice(state.shape[1]), *bounds)
            self.furthest = max(self.furthest, float(np.abs(found.state[:, len(kinks) :]).max()))
            state = ahead.next_states(found.state, picked)
        programs.append(charged(program, prices))
        if self.tolls is not None:
            batch = Batch(
                {name: torch.stack([each[name] for each in history]) for name in variables}, torch.arange(count)
            )
            slopes, fixed = self.tolls(batch, prices, random)
            total += fixed
            for each, toll in zip(programs, slopes, strict=True):
                each.cost[:, state.shape[1] :][:, : linear.size] += toll
        for t, each in enumerate(programs, self.process.dates - len(programs)):
            total += _least(each, count, t)
        return torch.column_stack([torch.from_numpy(total), ratios])


def _values(before: Program, today: Today, law: Array, states: Array) -> tuple[Array, Array]:
    """Return each branch's cost to go and its slopes. A branch that has no solution takes the mean of the others.

    A trial state may lie a rounding beyond the bounds of the date ``before``, where no branch would have one.
    """
    states = states.clip(before.low[:, before.next], before.high[:, before.next])
    table = today.smooth_values(states.repeat(law.shape[1], axis=0)).reshape(*law.shape, -1)
    if (failed := np.isnan(table[..., :1])).any():
        mass = law[..., None] * ~failed
        mean = (mass * np.nan_to_num(table)).sum(axis=1, keepdims=True) / mass.sum(axis=1, keepdims=True).clip(1e-300)
        table = np.where(failed, mean, table)
    return table[..., 0], table[..., 1:]


def _least(program: Program, count: int, t: int) -> Array:
    """Return a number below the optimum of each path's ``program``, from a dual feasible point."""
    answer = solve(program, np.zeros((count, 0)), points=False)
    if (answer.status != SOLVED).any():
        raise InputError(
            f"the optimum cannot be bounded: in a rare scenario the program of date {t} has no answer in any state; let "
            "a costly decision make up any shortfall, and give every state and decision bounds"
        )
    return answer.bounds
