"""``Linear``: the statement that a user's model of one date makes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.polyhedron import Polyhedron
from torchgal.errors import InputError, check_choice
from torchgal.feasible.linear.choosing import Choice
from torchgal.feasible.linear.form import Form
from torchgal.feasible.linear.ledger import Ledger, ledgers_of
from torchgal.feasible.linear.model import Variable
from torchgal.feasible.linear.money import COST, Account, Cashflow, Total
from torchgal.feasible.linear.purity import Witness
from torchgal.feasible.linear.reading import Writer, bends, entry_names, read_stage
from torchgal.feasible.linear.stage import Stage
from torchgal.feasible.linear.viability import viable_states
from torchgal.feasible.statement import Labels, Statement, as_decision, ramp
from torchgal.gradients import differentiated
from torchgal.scenarios import Seen, Source, check_source

SOLVE_SIZE = 64
"""Solving for a decision, however short, takes about as long as working through this many numbers."""
REMEMBERED = 3
"""A date whose limits vary keeps its stages for this many batches, since deciding, checking and costing all ask for the same."""
REMEMBERED_NUMBERS = 2**24
"""It keeps fewer, but at least one, where those batches would hold more numbers than this."""


class Linear(Statement):
    """Named states and decisions under linear constraints, with a convex cost.

    ``model(t, seen, m)`` states date ``t`` of one scenario from ``source``: it declares ``m.state`` and ``m.decision``,
    gives ``m.next`` for each state, may ``m.require`` constraints and ``m.count`` other totals, and returns the cost.
    The states that keep the future feasible are found at once, and a model that cannot be met is refused.

    A state, or a decision, is all its variables in one vector; ``states`` and ``decisions`` name the parts. A wish is such
    a vector, or a dict of some decisions. It is moved by the least sum of absolute changes, and the decisions that it
    leaves out are chosen at the least cost today.

    >>> from torchgal import Finite
    >>> def day(t, seen, m):
    ...     stock, made = m.state("stock", start=0.0, low=0, high=100), m.decision("made", low=0, high=200)
    ...     return 100 * made + 50 * m.next(stock, stock + made - seen.demand)
    >>> plant = Linear(day, Finite({"demand": [100.0, 250.0]}, steps=1, start=0))
    >>> plant.decide(0, Seen({"demand": torch.tensor([[100.0]])}), plant.begin(1, 1, "cpu"), {"made": 0}).item()
    150.0
    """

    size: int
    """How many numbers a decision has."""
    cost: Cashflow
    gain: Cashflow
    ledgers: dict[str, Ledger]
    _states: tuple[Variable, ...]
    _decisions: tuple[Variable, ...]

    def __init__(self, model: Writer, source: Source) -> None:
        if not callable(model):
            raise InputError(
                f"Linear takes a function (t, seen, model) and then a source, not a {type(model).__name__}"
            )
        self.model, self.source = model, check_source(source)
        self._stages = [list[tuple[dict[str, Tensor], Stage]]() for _ in range(source.dates)]
        self._forms: dict[int, Form | None] = {}
        self._steady: dict[tuple[Any, ...], Stage] = {}
        self._first: Stage | None = None
        self._bends: dict[str, set[float]] = {}
        self.has_bounded_states = True
        """Whether every state has had finite bounds at every date, in all scenarios so far."""
        self._witness = Witness(model, source)
        self.viable = viable_states(self.stage, self._is_steady, source)
        assert self._first is not None
        self.start, self._states, self._decisions = self._first.start, self._first.states, self._first.decisions
        self.size = sum(each.size for each in self._decisions)
        self.ledgers = ledgers_of([self._forms.get(t) for t in range(source.dates)], self._bends)
        self.cost, self.gain = Cashflow(self, COST), Cashflow(self, COST, -1.0)
        """The problem's ``cashflow``: ``cost`` goes with minimize, and ``gain``, its negative, with maximize."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stages": [[] for _ in self._stages], "_forms": {}, "_steady": {}}

    def total(self, name: str) -> Total:
        """Return the sum over the dates of what the model counts under ``name``, as money for a risk measure."""
        check_choice("count", name, [each for each in self._bends if each != COST])
        return Total(self, name)

    def states(self, state: Tensor) -> Seen:
        """Return the parts of states (..., numbers) by name, each in its own shape."""
        return _named(self._states, state, "state")

    def decisions(self, decision: Tensor) -> Seen:
        """Return the parts of decisions (..., numbers) by name, each in its own shape."""
        return _named(self._decisions, decision, "decision")

    def as_linear(self) -> "Linear":
        return self

    def account(self, money: Any) -> Account | None:
        """Return a function of money as this statement's cost or count, if it is one."""
        return money if isinstance(money, Account) and money.statement is self else None

    def is_convex(self, name: str, sign: float) -> bool:
        """Say whether ``sign`` times the cost, or a count, was convex in every scenario so far."""
        return -sign not in self._bends[name]

    def stage(self, t: int, seen: Seen) -> Stage:
        """Return the model of date ``t`` on the scenarios ``seen``."""
        if t >= len(self._stages):
            raise InputError(
                f"the linear statement was made for {len(self._stages)} dates, but these scenarios have more"
            )
        if unread := t not in self._forms:
            form = Form.read(self.model, t, seen)
        elif (form := self._forms[t]) is not None and not form.fits(seen):
            form = None
        if form is not None and form.steady is not None:
            return form.stage(seen)
        variables = {name: seen[name][0] for name in seen}
        for known, stage in self._stages[t]:
            if known.keys() == variables.keys() and all(_same(known[name], variables[name]) for name in known):
                return stage
        stage = read_stage(self.model, t, variables) if form is None else form.stage(seen)
        self._note(t, stage)
        if unread:
            self._forms[t] = form
            if form is not None and (key := form.key()) is not None:
                form.settle(self._steady.setdefault(key, replace(stage, money={})))
                return form.stage(seen)
        if not differentiated(*variables.values()):
            self._stages[t].insert(0, ({name: value.clone() for name, value in variables.items()}, stage))
            numbers = len(self._stages) * sum(value.numel() for value in variables.values())
            del self._stages[t][min(max(REMEMBERED_NUMBERS // numbers, 1), REMEMBERED) :]
        return stage

    def _is_steady(self, t: int, seen: Seen) -> bool:
        self.stage(t, seen)
        return (form := self._forms[t]) is not None and form.steady is not None

    def _note(self, t: int, stage: Stage) -> None:
        """Record what a new stage shows of the model."""
        self._first = self._first or stage
        for name in stage.money:
            self._bends.setdefault(name, set()).update(bends(stage, name))
        self.has_bounded_states &= bool((stage.next_high - stage.next_low).max() < math.inf)
        if (stage.states, stage.decisions) != (self._first.states, self._first.decisions):
            raise InputError(
                f"the model declares other states or decisions at date {t} than at date 0; declare the same at every date, "
                "in the same order, and switch a decision off with low=0 and high=0"
            )

    def choice(self, t: int, seen: Seen) -> Choice:
        """Return the date's decisions that are allowed and keep the future feasible."""
        return Choice(t, seen, self.stage(t, seen), self.viable[t])

    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        places, wishes = self._wishes(wish, state)
        return self.choice(t, seen).nearest(state.cpu(), places, wishes.cpu()).to(state)

    def _wishes(self, wish: Any, state: Tensor) -> tuple[np.ndarray, Tensor]:
        """Return the places in a decision for which there is a wish, and the wishes (strategies, scenarios, places)."""
        if not isinstance(wish, Mapping):
            return np.arange(self.size), _spread(Variable("the whole decision", (self.size,)), wish, state)
        for name in wish:
            check_choice("decision", name, [each.name for each in self._decisions])
        wished = [each for each in self._decisions if each.name in wish]
        places = np.flatnonzero([each in wished for each in self._decisions for _ in range(each.size)])
        return places, torch.cat([state[..., :0], *(_spread(each, wish[each.name], state) for each in wished)], dim=-1)

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        return self.stage(t, seen).after(state, decision).to(state)

    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        """Each limit is judged against the size of its own terms, so the scale is one."""
        if decision.shape[2:] != (self.size,):
            raise InputError(
                f"a decision of this model has {self.size} numbers, not the shape {tuple(decision.shape[2:])}"
            )
        return self.stage(t, seen).breach(state, decision).to(state), 1.0

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        stage = self.stage(t, seen)
        excess, scale = (part[0, 0] for part in stage.excesses(state, decision))
        names = [f'the constraint "{name}"' for name in entry_names(stage.groups)]
        names += [f'a bound of "{name}"' for name in entry_names(self._states + self._decisions)]
        at = int((excess / scale).argmax())
        return f"breaks {names[at]} by {excess[at]:.7g}", "give the rule within= to have its wishes made feasible"

    def check_state(self, t: int, seen: Any, state: Tensor) -> None:
        self.decide(t, seen, state, {})

    def check_unchanged(self) -> None:
        self._witness.check()

    def output_shape(self, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
        return (self.size,)

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        """An infinite bound is stood in for at twice a typical number of the model beyond the other, or beyond zero."""
        stage = self.stage(t, seen)
        low, high, reach = stage.low.to(output), stage.high.to(output), 2 * self._first.typical  # type: ignore[union-attr]
        low = low.where(low > -math.inf, high.clamp(max=0) - reach)
        high = high.where(high < math.inf, low.clamp(min=0) + reach)
        return low + (high - low) * ramp(output)

    def polyhedron(self, t: int, seen: Any, narrow: bool = False) -> Polyhedron:
        return self.stage(t, seen).polyhedron()

    def decision_size(self) -> int:
        return self.size

    def decision_work(self) -> int:
        return max(self.size, SOLVE_SIZE)

    def decision_names(self, count: int, labels: Labels) -> list[str]:
        return entry_names(self._decisions)

    def state_names(self, count: int, labels: Labels) -> list[str]:
        return entry_names(self._states)


def _same(first: Tensor, second: Tensor) -> bool:
    alike = first.dtype == second.dtype and first.device == second.device and not differentiated(second)
    return alike and torch.equal(first, second)


def _named(variables: tuple[Variable, ...], values: Tensor, what: str) -> Seen:
    sizes = [each.size for each in variables]
    if not isinstance(values, Tensor) or values.shape[-1:] != (sum(sizes),):
        raise InputError(f"a {what} of this model is a tensor with {sum(sizes)} numbers on its last axis")
    parts = zip(variables, values.split(sizes, dim=-1), strict=True)
    return Seen({each.name: part.reshape((*values.shape[:-1], *each.shape)) for each, part in parts})


def _spread(variable: Variable, wish: Any, state: Tensor) -> Tensor:
    """Return a wish for one variable as (strategies, scenarios, numbers)."""
    value = as_decision(wish, state)
    if value.shape == (variable.size,) == variable.shape:
        return value.expand(*state.shape[:2], -1)
    shape = (*state.shape[:2], *variable.shape)
    fits = all(size in (1, full) for size, full in zip(reversed(value.shape), reversed(shape), strict=False))
    if not (value.shape in ((), variable.shape) or (value.ndim == len(shape) and fits)):
        raise InputError(
            f'a wish for "{variable.name}" must be a number, or have the shape {variable.shape} after the axes '
            f"(strategies, scenarios); this one has {tuple(value.shape)}"
        )
    return value.expand(shape).reshape(*shape[:2], -1)
