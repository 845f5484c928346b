"""The interface of a statement of what is allowed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgal.convex.polyhedron import Polyhedron
from torchgal.errors import InputError
from torchgal.feasible.steering import Steering
from torchgal.feasible.trading import Trading
from torchgal.files.labelled import by_position
from torchgal.scenarios import Batch, Process

if TYPE_CHECKING:
    from torchgal.feasible.budget import Budget
    from torchgal.feasible.interval import Interval
    from torchgal.feasible.linear import Linear

TOLERANCE = 1e-6
"""A breach below this share of the limits' scale is rounding."""

Labels = Mapping[str, Sequence[str]]
"""The names of the components of the scenarios' variables, such as the assets of "price"."""


def as_decision(value: Any, like: Tensor) -> Tensor:
    """Return a number, a tensor or a tuple of them (stacked on a last axis) in the dtype and device of ``like``."""
    if isinstance(value, Tensor):
        return value.to(like)
    if type(value) is float:  # the usual limit, which needs no reading
        return like.new_full((), value)
    if isinstance(value, tuple | list):
        parts = [as_decision(part, like) for part in value]
        return torch.stack(torch.broadcast_tensors(*parts), dim=-1)
    return torch.as_tensor(by_position("a decision, wish or limit", value), dtype=like.dtype, device=like.device)


def numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name} {number}" for number in range(1, count + 1)]


class Statement(ABC):
    """A set of decisions, stated date by date: a state, the limits on today's decision, and the next state.

    States and decisions are float64 tensors whose first two axes are (strategies, scenarios). A *wish* is the free part
    of a decision, which ``decide`` turns into an allowed one. The *level* and the *action* are the parts of the state and
    of the decision that cash flows read; by default they are the whole.

    To add one, subclass this, set ``start``, and write ``decide``, ``advance``, ``breach`` and ``output_shape``. That is
    enough to train, grow, evaluate and decide live. Bounds on the optimum are refused unless it also gives
    ``polyhedron`` or ``as_interval``.
    """

    start: Tensor
    """The state before date 0."""
    convex: bool | None = None
    """Whether a weighted sum of allowed decisions is allowed. If not, training picks one strategy. None has it probed."""
    left_out: str | None = None
    """Words for the allowed decisions that ``as_interval`` or a narrow ``polyhedron`` leaves out, if there are any."""
    hidden_state: str | None = None
    """Words for what the state holds beyond what a user gives ``actual_state``. Deciding then takes the history."""
    note: str = ""
    """A sentence that helps a reader of the report to read the decisions."""

    # One date's limits and dynamics

    def begin(self, strategies: int, scenarios: int, device: torch.device) -> Tensor:
        """Return the state before date 0."""
        return self.start.to(device).expand(strategies, scenarios, *self.start.shape)

    @abstractmethod
    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        """Return the allowed decision that comes nearest to ``wish``."""

    @abstractmethod
    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        """Return the state after ``decision``."""

    @abstractmethod
    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        """Return by how much each decision breaks the limits, (strategies, scenarios), and the limits' scale."""

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        """Word the breach of one strategy in one scenario: what it does, and what the limit is."""
        excess = self.breach(t, seen, state, decision)[0].item()
        return f"decides {decision.flatten().tolist()}", f"that is {excess:.7g} beyond what is allowed"

    def step(self, t: int, seen: Any, state: Tensor, wish: Any) -> tuple[Tensor, Tensor]:
        """Return the decision that ``wish`` comes to, for every strategy and scenario, and the state after it."""
        decision = self.decide(t, seen, state, wish)
        decision = decision.expand(*state.shape[:2], *own_shape(decision))
        return decision, self.advance(t, seen, state, decision)

    def level(self, state: Tensor) -> Tensor:
        """Return the part of the state that rules and values to go act on, such as a volume. By default it is all."""
        return state

    def action(self, decision: Tensor) -> Tensor:
        """Return the part of a decision that was chosen, without what merely follows from it. By default it is all."""
        return decision

    def free_cash(self) -> Tensor | None:
        """Return the change in a decision that adds a unit of cash, if any is allowed at date 0, and less at later dates."""
        return None

    # Following a decision that was made in another state

    def wish_for(self, t: int, seen: Any, level: Tensor, action: Tensor) -> Tensor:
        """Return the wish that comes to ``action``."""
        return action

    def idle_wish(self, t: int, seen: Any, level: Tensor) -> Tensor | float:
        """Return the wish from which trades are measured, where a trade carries over to other states better than a wish."""
        return 0.0

    def project(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        """Return ``decision``, moved into what ``state`` allows."""
        return self.decide(t, seen, state, self.wish_for(t, seen, self.level(state), self.action(decision)))

    # Networks. Stored rules depend on these three, so their formulas must not change.

    def network_inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return what a network reads of the state, (1, scenarios, inputs)."""
        return self.level(state).reshape(*state.shape[:2], -1)

    @abstractmethod
    def output_shape(self, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
        """Return the shape of a network's output in one scenario."""

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        """Return the wish that a network's ``output`` stands for; outputs of size one should span the useful wishes.

        ``softness`` falls from 1 toward 0 in training, and is 0 in use. Above 0, a rule that never acts should still
        have a gradient.
        """
        return output

    def steering(self) -> Steering | None:
        """Return a better way for a network to decide than the three methods above, if the statement knows one."""
        return None

    # Estimates

    def controls(self, process: Process, weighted: bool, thorough: bool) -> list[Callable[[Batch, Tensor], Tensor]]:
        """Return functions of scenarios and a mix's decisions that give control variates (n, controls) with the mean zero.

        The scenarios may be ``weighted``. If the estimate is to be ``thorough``, controls that take time are worth it.
        """
        return []

    # Convex programs, in the level and the action

    def polyhedron(self, t: int, seen: Any, narrow: bool = False) -> Polyhedron | None:
        """Return the date's limits and dynamics, if they are linear. If ``narrow``, it allows only what wishes can reach."""
        return None

    def as_interval(self) -> "Interval | None":
        """Return limits on the action whose state is the level, if the statement can be put so."""
        return None

    def as_budget(self) -> "Budget | None":
        """Return the statement as wealth that is split among assets, if it can be put so."""
        return None

    def widened(self) -> "Statement":
        """Return the same set with an ``as_interval`` that leaves out less."""
        return self

    def as_linear(self) -> "Linear | None":
        """Return the statement as a linear model with its own cost, which cutting planes need, if it can be put so."""
        return None

    def as_trading(self) -> Trading | None:
        """Return the statement as positions in instruments with prices, if it can be put so."""
        return None

    def decision_size(self) -> int:
        """Return about how many numbers a decision has; fewer scenarios are held at once if it has many."""
        return 1

    def decision_work(self) -> int:
        """Return about how many numbers could be decided in the time that a decision takes; training draws fewer if many."""
        return self.decision_size()

    # Users' terms

    def decision_names(self, count: int, labels: Labels) -> list[str]:
        """Return a name for each of the ``count`` numbers in a decision."""
        return numbered("decision", count)

    def state_names(self, count: int, labels: Labels) -> list[str]:
        """Return a name for each of the ``count`` numbers in a ``reading``."""
        return numbered("state", count)

    def reading(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return the state as a user would describe it: the inverse of ``actual_state``."""
        return state

    def actual_state(self, t: int, seen: Any, actual: Tensor) -> Tensor:
        """Return the state that a user describes by ``actual`` just before date ``t``'s decision."""
        if actual.numel() != self.start.numel():
            raise InputError(f"the actual state must have {self.start.numel()} numbers, not {actual.numel()}")
        return actual.reshape(1, 1, *self.start.shape)

    def check_state(self, t: int, seen: Any, state: Tensor) -> None:  # noqa: B027
        """Refuse one actual state that allows no decision at all."""

    def check_unchanged(self) -> None:  # noqa: B027
        """Refuse to go on if what the statement keeps of a user's function is out of date."""

    def totals(self, readings: Tensor) -> dict[str, Tensor]:
        """Return named sums (dates, scenarios) of ``readings`` (dates, scenarios, numbers), to be plotted first."""
        return {}

    def reported_states(self, names: list[str]) -> list[str]:
        """Return those of the totals' and states' ``names`` that tell a reader more than the decisions do."""
        return names


def own_shape(tensor: Tensor) -> torch.Size:
    """Return a limit's or a decision's shape in one scenario, whether or not it has the axes (strategies, scenarios)."""
    return tensor.shape[2:] if tensor.ndim > 1 else tensor.shape


def ramp(output: Tensor) -> Tensor:
    """Map to [0, 1] smoothly, yet reach both ends. Past them the gradient leaks, so that a choice can come back."""
    wide = 1.1 * torch.sigmoid(output) - 0.05
    return wide + (wide.clamp(0, 1) - wide).detach()


def inverse_ramp(share: Tensor) -> Tensor:
    return ((share.clamp(0, 1) + 0.05) / 1.1).logit()
