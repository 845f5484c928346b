"""The one way to take a statement's state through time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchgal.feasible.statement import Statement


class Step(NamedTuple):
    """One date: what is seen, the state before the decision, and the decision."""

    t: int
    seen: Any
    state: Tensor
    decision: Tensor


def walk(
    statement: Statement,
    sights: Iterable[Any],
    state: Tensor,
    choose: Callable[[int, Any, Tensor], Tensor],
    parents: Sequence[Tensor] | None = None,
) -> Iterator[Step]:
    """Yield a step for each date's ``sights``, from ``state``, with the decision ``choose(t, seen, state)``.

    On a tree, ``parents[t]`` numbers the node of the date before from which each node descends.
    """
    for t, seen in enumerate(sights):
        state = state if parents is None else state[:, parents[t]]
        decision = choose(t, seen, state)
        yield Step(t, seen, state, decision)
        state = statement.advance(t, seen, state, decision)


def replay(statement: Statement, sights: Iterable[Any], decisions: Tensor) -> Iterator[Step]:
    """Yield the steps of given ``decisions`` (dates, strategies, scenarios, ...), in float64."""
    start = statement.begin(decisions.shape[1], decisions.shape[2], decisions.device)
    dated = decisions.unbind()  # the gradient of each decisions[t] would be as large as all of them
    return walk(statement, sights, start, lambda t, seen, state: dated[t].double())
