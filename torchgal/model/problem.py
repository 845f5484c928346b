"""A problem: what to optimise, under which constraints, over which weights."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchgal.basis import Strategies
from torchgal.basis.learned.rule import reads_state
from torchgal.errors import InputError, check_number
from torchgal.feasible import Interval, Statement, as_decision, replay
from torchgal.model.risk import Risk
from torchgal.model.weights import Simplex, WeightSet
from torchgal.scenarios import Batch, Seen

STACK_NUMBERS = 2**19
FEW_STRATEGIES = 4
"""Up to this many, a loop is quicker than vmap."""


@dataclass(frozen=True)
class Constraint:
    """A risk measure of a cost that must be ``at_most`` a limit, or of a gain that must be ``at_least`` one.

    By default it is met exactly on the training scenarios. With ``penalty`` λ it may be broken, at the price
    λ · max(excess, 0).
    """

    risk: Risk
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None
    penalty: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("a constraint needs at_most (for a cost) or at_least (for a gain), and not both")
        side = "at_least" if self.at_most is None else "at_most"
        object.__setattr__(self, side, check_number("a constraint's limit", getattr(self, side)))
        if self.penalty is not None:
            object.__setattr__(self, "penalty", check_number("penalty", self.penalty, above=0))

    def limited_to(self, limit: float) -> "Constraint":
        """Return the same constraint with another limit."""
        return replace(self, at_least=limit) if self.at_most is None else replace(self, at_most=limit)


@dataclass(frozen=True)
class Measure:
    """A risk measure with its ``sign``: loss = sign · money. ``limit`` is a constraint's, as a loss."""

    name: str
    risk: Risk
    sign: float
    limit: float = 0.0
    penalty: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.risk, Risk):
            raise InputError(f"the {self.name} must be a risk measure such as Mean(money), not {self.risk!r:.60}")
        self.risk.check_sense(self.name, self.sign)

    @cached_property
    def reads_state(self) -> bool:
        return reads_state(self.risk.money)

    def figure(self, value: Tensor) -> Tensor:
        """Return a value as the user's figure, in the user's sign."""
        return self.sign * self.risk.quote(value, self.sign)


def each_strategy(function: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
    """Apply a function of one strategy's scenarios to each of a stack of them."""
    if len(stack) > FEW_STRATEGIES:
        # Small temporaries reuse memory, where large ones would each be mapped afresh.
        count = min(max(stack.numel() // STACK_NUMBERS, 1), len(stack) // FEW_STRATEGIES)
        try:
            parts = [torch.vmap(function)(part) for part in stack.tensor_split(count)]
            return torch.cat(parts) if parts[1:] else parts[0]
        except (RuntimeError, ValueError):
            pass  # code that vmap cannot follow runs in the loop, which also words true faults
    return torch.stack([function(one) for one in stack])


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What to optimise. Give one of ``minimize`` (a risk measure of a cost) and ``maximize`` (of a gain).

    - ``constraints`` are in expectation. ``penalty``, a convex increasing function of the tensor of their excesses,
      replaces the default sum of hinges.
    - ``weights`` is the set in which the strategies' weights lie.
    - ``summary(decisions, path)`` is a *linear* function of the decisions; money functions then get it in their place,
      and only it is stored.
    - ``allowed`` states the feasible decisions. It serves the feasibility check, learned rules and live decisions.
    - ``cashflow(t, seen, state, decision)`` is the objective's money at one date, given the state of ``allowed`` before
      the decision. It lets growth regress on the value to go, and gives the dual bound.
    - ``features(t, seen)`` returns more inputs for learned rules, as a tuple or on a last axis.
      With a third argument, features get the state (and serve networks only), and money functions get the states
      before each date and after the last, (scenarios, dates + 1, ...).
    - ``baselines`` are named rivals. ``quote`` is a measure to report in place of the objective, in the same sense.
    - ``essential`` strategies, such as holding cash, are those that learned rules cannot replace. Growth from no basis
      starts with them.
    - ``tree`` states the problem on a scenario tree, where it cannot be derived from ``allowed`` and ``cashflow``.
    - ``margin`` is the default of that option of ``train``. "auto" suits a price, which means nothing unless the
      constraints hold.
    """

    minimize: Risk | None = None
    maximize: Risk | None = None
    constraints: Sequence[Constraint] = ()
    penalty: Callable[[Tensor], Tensor] | None = None
    weights: WeightSet = Simplex()
    summary: Callable[[Tensor, Seen], Tensor] | None = None
    allowed: Statement | None = None
    cashflow: Callable[..., Any] | None = None
    features: Callable[..., Any] | None = None
    baselines: Mapping[str, Strategies] = field(default_factory=dict)
    quote: Risk | None = None
    tree: Callable[..., Any] | None = None
    margin: str = "none"
    essential: Strategies | None = None

    def __post_init__(self) -> None:
        if (self.minimize is None) == (self.maximize is None):
            raise InputError("a problem needs minimize or maximize, and not both")
        if not isinstance(self.weights, WeightSet):
            raise InputError("weights must be Simplex(), NonNegative(), Affine() or Free()")
        if self.allowed is not None and not isinstance(self.allowed, Statement):
            raise InputError("allowed must be a Statement, such as an Interval, Stop, Band, SelfFinancing or Budget")
        if not isinstance(self.constraints, Sequence) or not all(isinstance(c, Constraint) for c in self.constraints):
            raise InputError("constraints must be a list of Constraint")
        if self.penalty is not None and not (callable(self.penalty) and self.constraints):
            raise InputError("a problem's penalty is a function of its constraints' excesses; give a λ to a Constraint")
        if self.penalty is not None and any(each.penalty is not None for each in self.constraints):
            raise InputError("the problem's penalty replaces those of its constraints; give one kind or the other")
        if self.cashflow is not None and self.allowed is None:
            raise InputError("cashflow needs allowed, whose state it is given")
        measures = [self.reported, *self.measures]
        if any(measure.risk.money is None for measure in measures) and (self.cashflow is None or self.summary):
            raise InputError("a risk measure without a money function needs a problem with cashflow and no summary")
        if any(measure.reads_state for measure in measures) and (self.allowed is None or self.summary):
            raise InputError("a money function (decisions, path, states) needs a problem with allowed and no summary")
        if len({measure.name for measure in self.measures}) < len(self.measures):
            raise InputError("constraints need different names")
        for name, baseline in self.baselines.items():
            if not isinstance(baseline, Strategies) or len(baseline) != 1:
                raise InputError(f'baseline "{name}" must be a single Rule')

    @property
    def sense(self) -> str:
        return "max" if self.minimize is None else "min"

    @cached_property
    def measures(self) -> list[Measure]:
        """The objective, then the constraints."""
        risk: Any = self.maximize if self.minimize is None else self.minimize
        measures = [Measure("objective", risk, 1.0 if self.sense == "min" else -1.0)]
        for number, each in enumerate(self.constraints, 1):
            sign, limit = (1.0, each.at_most) if each.at_most is not None else (-1.0, each.at_least or 0.0)
            measures.append(Measure(each.name or f"constraint {number}", each.risk, sign, sign * limit, each.penalty))
        return measures

    @cached_property
    def reported(self) -> Measure:
        """The measure by which strategies are compared."""
        return self.measures[0] if self.quote is None else Measure("quote", self.quote, self.measures[0].sign)

    @cached_property
    def all_measures(self) -> list[Measure]:
        """The ``measures``, and then any quote."""
        return self.measures if self.quote is None else [*self.measures, self.reported]

    @property
    def interval(self) -> Interval:
        """What is allowed, as limits on the action. Ask only of a problem that is known to have such limits."""
        interval = None if self.allowed is None else self.allowed.as_interval()
        assert interval is not None
        return interval

    @property
    def decision_size(self) -> int:
        """About how many numbers a decision has."""
        return 1 if self.allowed is None else self.allowed.decision_size()

    @property
    def decision_work(self) -> int:
        """About how many numbers could be decided in the time that a decision takes."""
        return 1 if self.allowed is None else self.allowed.decision_work()

    def check_unchanged(self) -> None:
        if self.allowed is not None:
            self.allowed.check_unchanged()

    def keep(self, decisions: Tensor, batch: Batch) -> Tensor:
        """Return what money needs of decisions (dates, strategies, n, ...), as (strategies, n, ...)."""
        stack, path, summary = decisions.movedim(0, 2), batch.path, self.summary
        if summary is None:
            return stack
        return each_strategy(lambda one: _call("summary", summary, one, path), stack)

    def cash(self, t: int, seen: Seen, level: Tensor, action: Tensor) -> Tensor:
        """Return one date's cash flow, in the objective's sign."""
        assert self.cashflow is not None
        cash = as_decision(self.cashflow(t, seen, level, action), level)
        if cash.ndim not in (0, 2):
            raise InputError(f"cashflow must give one number for each scenario, not the shape {tuple(cash.shape)}")
        return cash

    def cash_of_each(self, decisions: Tensor, batch: Batch) -> Tensor:
        """Return the sums (strategies, n) of the cash flows of decisions (dates, strategies, n, ...)."""
        assert self.allowed is not None
        linear = self.allowed.as_linear()
        account = linear.account(self.cashflow) if linear is not None and linear is self.allowed else None
        if account is not None and (at_once := account.at_once(decisions, batch.path)) is not None:
            return at_once
        allowed, total = self.allowed, decisions.new_zeros(decisions.shape[1:3])
        for t, seen, state, decision in replay(allowed, batch.sights(), decisions):
            total = total + self.cash(t, seen, allowed.level(state), allowed.action(decision))
        return total

    def states(self, decisions: Tensor, batch: Batch) -> Tensor:
        """Return the level before each of ``decisions`` (n, dates, ...) and after the last, (n, dates + 1, ...)."""
        assert self.allowed is not None
        steps = list(replay(self.allowed, batch.sights(), decisions[None].movedim(2, 0)))
        states = [*(step.state for step in steps), self.allowed.advance(*steps[-1])]
        return torch.stack(torch.broadcast_tensors(*(self.allowed.level(state)[0] for state in states)), dim=1)

    def loss(self, measure: Measure, kept: Tensor, batch: Batch) -> Tensor:
        """Return each scenario's loss, (n,), for one strategy's ``kept`` decisions, in float64.

        Money is computed in float32 only if both the decisions and the scenarios are.
        """
        if kept.dtype != torch.float32 or batch.like.dtype != torch.float32 or measure.risk.money is None:
            kept, batch = kept.double(), batch.double()
        if measure.risk.money is None:
            return measure.sign * self.cash_of_each(kept[None].movedim(2, 0), batch)[0]
        function = measure.risk.money
        if measure.reads_state:
            function = partial(_with_states, function, self.states(kept, batch))
        money = _call(f"money function of the {measure.name}", function, kept, batch.path)
        if money.ndim != 1:
            raise InputError(
                f"the money function of the {measure.name} must return one number for each scenario, ({len(batch)},), "
                f"not {tuple(money.shape)}; sum over dates with .sum(dim=1)"
            )
        return measure.sign * money.double()

    def raw_losses(self, measure: Measure, kept: Tensor, batch: Batch) -> Tensor:
        if kept.shape[0] == 1:
            return self.loss(measure, kept[0], batch)[None]
        return each_strategy(lambda one: self.loss(measure, one, batch), kept)

    def losses(self, measure: Measure, kept: Tensor, batch: Batch, names: Sequence[str]) -> Tensor:
        """Return the losses (strategies, n) of kept decisions (strategies, n, ...), refusing NaN and infinity."""
        losses = self.raw_losses(measure, kept, batch)
        if not math.isfinite(losses.detach().sum()) and not losses.isfinite().all():
            strategy, row = (~losses.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f"the money of the {measure.name} is {measure.sign * losses[strategy, row].item()} for "
                f'"{names[strategy]}" in scenario {batch.rows[row]}; it must be finite, so return money and let the '
                "risk measure apply utility"
            )
        return losses


def _with_states(money: Callable[..., Any], states: Tensor, decisions: Tensor, path: Seen) -> Any:
    return money(decisions, path, states)


def _call(what: str, function: Callable[..., Any], decisions: Tensor, path: Seen) -> Tensor:
    try:
        result = function(decisions, path)
    except (RuntimeError, TypeError, IndexError) as error:
        raise InputError(
            f"the {what} failed on decisions of shape {tuple(decisions.shape)} and {path}: {error}"
        ) from error
    if not isinstance(result, Tensor) or result.shape[:1] != decisions.shape[:1]:
        got = f"the shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
        raise InputError(
            f"the {what} must return a tensor with one entry for each of {len(decisions)} scenarios, not {got}"
        )
    return result
