"""A trained policy: a basis and its weights, ready to run."""

import copy
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, SupportsIndex

import torch
from torch import Tensor

from torchgal.basis import Basis, simulate_mix
from torchgal.basis.valuation import Valuation
from torchgal.errors import InputError
from torchgal.feasible.statement import numbered
from torchgal.files.display import data_frame, html_table
from torchgal.model.growth import Growth
from torchgal.model.live import Live
from torchgal.model.problem import Problem
from torchgal.scenarios import Batch, Scenarios, Seen, Source
from torchgal.scenarios.tables import without_probabilities

_NOT_PICKLED = (pickle.PicklingError, AttributeError, TypeError)
"""What pickle raises for an object that it cannot store."""


class TrainedConstraint(dict[str, float]):
    """Where training left a constraint. Each figure is an attribute, and also an item: ``row["level"]``."""

    @property
    def level(self) -> float:
        """The constraint's figure on the training scenarios."""
        return self["level"]

    @property
    def limit(self) -> float:
        return self["limit"]

    @property
    def multiplier(self) -> float:
        """How fast the objective would improve if the limit were eased."""
        return self["multiplier"]

    @property
    def margin(self) -> float:
        """By how much training tightened the limit."""
        return self.get("margin", 0.0)


@dataclass(frozen=True)
class Fit:
    """How training went.

    ``objective`` is on the training scenarios, so it is no fair estimate. ``constraints`` maps each name to its
    ``level``, ``limit`` and ``multiplier``, as in ``fit.constraints["floor"].multiplier``.
    """

    objective: float
    converged: bool
    steps: int
    scenarios: int
    sampling: str
    constraints: Mapping[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    history: dict[str, list[tuple[int, float]]] = field(default_factory=dict, repr=False)
    gap: float | None = None
    """After "mirror" or "sgd": no weights beat ``objective`` on the training scenarios by more than this."""
    margin_cost: float | None = None
    """With margin="auto": how much better ``objective`` was before the limits were tightened."""
    growth: Growth | None = None
    """With ``grow``: why it ``stopped``, after how many ``rounds``, and the ``gap`` that it measured if one was ``asked``."""

    def __post_init__(self) -> None:
        if isinstance(self.growth, dict):  # as it is stored
            object.__setattr__(self, "growth", Growth(**self.growth))
        rows = {
            name: TrainedConstraint({key: float(value) for key, value in row.items()})
            for name, row in self.constraints.items()
        }
        object.__setattr__(self, "constraints", rows)


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A mix of strategies for a ``problem``: ``weights`` by name, and ``fit``, which tells how they were trained.

    It can be pickled, rules and all, for another process with the same versions of Python and torchgal. To keep it for
    longer, train with ``run_dir`` and use ``load``.
    """

    problem: Problem
    rules: Basis
    """The user's own strategies. ``basis`` starts with them, and goes on with those that growth added."""
    basis: Basis
    vector: Tensor
    best: int
    """The number of the best single strategy on the training scenarios."""
    fit: Fit
    probe: Batch
    """A few training scenarios, which fix the variables and dates that the policy expects."""
    labels: dict[str, list[str]] = field(default_factory=dict)
    marks: Tensor | None = None
    """Hashes of the fixed scenarios that trained or selected the policy."""

    @property
    def weights(self) -> dict[str, float]:
        """Each strategy's weight, by its name."""
        return dict(zip(self.basis.names, self.vector.tolist(), strict=True))

    def active(self) -> tuple[Basis, Tensor]:
        """Return the strategies whose weight is not zero (at least one), and their weights."""
        weights = self.vector.tolist()
        indices = [at for at, weight in enumerate(weights) if weight] or [0]
        return self.basis.select(indices), self.vector.new_tensor([weights[at] for at in indices])

    def valuation(self) -> Valuation | None:
        """Return what the policy takes each state to be worth, if it holds a strategy that can say."""
        return self.basis.valuation(self.vector)

    def __repr__(self) -> str:
        top = sorted(self.weights.items(), key=lambda pair: -abs(pair[1]))[:4]
        mix = ", ".join(f"{weight:.3g} x {name}" for name, weight in top if weight)
        return f"Policy({int(self.vector.count_nonzero())} of {len(self.basis)} strategies active: {mix})"

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Rules are mostly lambdas and local functions, which pickle refuses; cloudpickle stores their code."""
        with suppress(*_NOT_PICKLED):
            pickle.dumps(vars(self))
            return super().__reduce_ex__(protocol)
        import cloudpickle

        try:
            return _unpickled, (cloudpickle.dumps(vars(self)),)
        except _NOT_PICKLED as error:
            raise InputError(
                f"the policy's rules or problem hold something that cannot be pickled ({error}); train with run_dir=..., "
                "and get the policy back with torchgal.load(run_dir, problem, basis)"
            ) from error

    def __copy__(self) -> "Policy":
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Policy":
        return Policy(**copy.deepcopy(vars(self), memo))

    def check_source(self, source: Source, batch: Batch) -> None:
        """Refuse scenarios with other dates, variables or assets than those that the policy was trained on."""
        self.problem.check_unchanged()
        if batch.dates != self.probe.dates:
            raise InputError(
                f"the policy was trained on {self.probe.dates} dates, but these scenarios have {batch.dates}"
            )
        self.check_variables({name: value.shape[2:] for name, value in batch.values.items()})
        for variable, names in self.labels.items():
            if source.labels.get(variable, names) != names:
                raise InputError(
                    f'the policy was trained on the assets {names}, but "{variable}" here holds '
                    f"{source.labels[variable]}; give the same assets in the same order"
                )

    def check_variables(self, shapes: Mapping[str, torch.Size]) -> None:
        for name in self.probe.path:
            wanted = tuple(self.probe.values[name].shape[2:])
            if name not in shapes or tuple(shapes[name]) != wanted:
                found = f"it has the shape {tuple(shapes[name])}" if name in shapes else f"there is only {list(shapes)}"
                raise InputError(
                    f'the policy needs the variable "{name}" with the shape {wanted} at each date; {found}'
                )

    def decisions(self, scenarios: Any, as_frame: bool = False) -> Any:
        """Return the mix's decisions on ``Scenarios``, or on whatever makes them, such as a frame.

        They are a tensor (scenarios, dates, ...) or, ``as_frame``, a pandas frame under the scenarios' own labels.
        """
        if isinstance(scenarios, Source) and not isinstance(scenarios, Scenarios):
            raise InputError("decisions need fixed scenarios; draw some with torchgal.preview(source).path")
        if not isinstance(scenarios, Scenarios):
            given = {name: scenarios[name] for name in scenarios} if isinstance(scenarios, Seen) else scenarios
            scenarios = Scenarios(without_probabilities(given), exact=True, assets=self.labels.get("price"))
        batch = scenarios.take(0, len(scenarios))
        self.check_source(scenarios, batch)
        decisions = simulate_mix(*self.active(), batch).transpose(0, 1)
        if not as_frame:
            return decisions
        count, allowed = decisions[0, 0].numel(), self.problem.allowed
        names = numbered("decision", count) if allowed is None else allowed.decision_names(count, self.labels)
        return scenarios.frame_of([(names, decisions)])

    def to_frame(self) -> Any:
        """Return the weights as a pandas frame, with a row for each strategy."""
        return data_frame({"strategy": self.basis.names, "weight": self.vector.tolist()}, ["strategy"])

    def _repr_html_(self) -> str:
        active = sorted((pair for pair in self.weights.items() if pair[1]), key=lambda pair: -abs(pair[1]))
        notes = [f"{len(active)} of {len(self.basis)} strategies are active.", *self.fit.warnings]
        return html_table(["strategy", "weight"], [(name, f"{weight:.4g}") for name, weight in active], notes)

    def needs_history(self) -> str | None:
        """Return the name of an active strategy that remembers more than an actual state tells, if there is one."""
        allowed, rows = self.problem.allowed, torch.tensor([0])
        for part in self.active()[0].parts:
            own = part.begin(rows, self.vector)
            if allowed is None or allowed.hidden_state is not None:
                return part.names[0]
            if part.placed_in(allowed, own, allowed.begin(1, 1, rows.device)) is None:
                return part.names[0]
        return None

    def live(self, date: int | None = None) -> Live:
        """Return the policy, to be stepped date by date: from date 0, or from a ``date`` and the actual state on it."""
        self.problem.check_unchanged()
        return Live(self, date)


def _unpickled(fields: bytes) -> Policy:
    return Policy(**pickle.loads(fields))
