"""Programs that have no answer: how far they are from one, and the words for it."""

import numpy as np

from torchgal.convex.stages import SOLVED, Block, Program, solve
from torchgal.convex.stages.program import Array, Index
from torchgal.errors import InputError
from torchgal.feasible.linear.reading import entry_names
from torchgal.feasible.linear.stage import Stage
from torchgal.feasible.statement import numbered
from torchgal.scenarios import Seen

BOUND_PRICE = 100.0
"""Where either a constraint or a state's bound could give way, the constraint is named: a bound costs this much more."""
MOST_NAMED = 6
"""A message lists at most this many numbers of a kind."""


def elastic(program: Program, rows: Index, prices: Array | float = 1.0) -> Program:
    """Return the program of the least miss of ``rows``: its last columns are each row's excess, and then each deficit."""
    own, cost = np.arange(len(rows)), np.tile(prices + np.zeros(len(rows)), 2)
    block = Block.diagonal(rows, own, -1.0) | Block.diagonal(rows, own + len(rows), 1.0)
    return program.without_cost().with_columns(2 * len(rows), 0.0, np.inf, cost, block)


def loosened(program: Program, slack: float) -> Program:
    """Return ``program`` with last columns by which each row may be missed, up to ``slack``."""
    rows = np.arange(program.rows)
    block = Block.diagonal(rows, rows, -1.0) | Block.diagonal(rows, rows + len(rows), 1.0)
    return program.with_columns(2 * len(rows), 0.0, slack, 0.0, block)


def listed(names: list[str], values: list[float]) -> str:
    pairs = [f"{name} = {value + 0.0:.6g}" for name, value in zip(names, values, strict=True)]
    return ", ".join(pairs[:MOST_NAMED]) + (", ..." if len(pairs) > MOST_NAMED else "")


def describe_seen(seen: Seen, scenario: int) -> str:
    parts = {name: seen[name][0, scenario].flatten().tolist() for name in seen}
    names = [each for name, values in parts.items() for each in numbered(name, len(values))]
    return listed(names, [value for values in parts.values() for value in values])


def dead_end(t: int, seen: Seen, stage: Stage, scenario: int, state: Array, how: str = "") -> InputError:
    """Return the error for a ``state`` in which nothing is allowed in one scenario. ``how`` says how it came about."""
    program, count, states = stage.program, len(stage.constraints), entry_names(stage.states)
    rows = np.concatenate([np.arange(count), np.arange(program.rows - len(state), program.rows)])
    prices = np.where(np.arange(len(rows)) < count, 1.0, BOUND_PRICE)
    answer = solve(elastic(program, rows, prices), state[None], np.array([scenario]))
    misses = answer.points[0, program.columns :].reshape(2, -1).sum(axis=0)
    names = [f'the constraint "{name}"' for name in entry_names(stage.groups)]
    low, high = (bound[scenario % len(bound)].tolist() for bound in (stage.next_low, stage.next_high))
    names += [f'the bounds {a:.6g} to {b:.6g} of "{name}"' for name, a, b in zip(states, low, high, strict=True)]
    where = f"where {describe_seen(seen, scenario)} and {listed(states, state.tolist())}"
    if answer.status[0] != SOLVED or not misses.any():
        return InputError(f"the program of date {t} could not be solved, {where}; bring its numbers nearer to one size")
    worst = [at for at in np.argsort(-misses)[:3] if misses[at] > 1e-9 * misses.max()]
    missed = ", and ".join(f"{names[at]} by {misses[at]:.6g}" for at in worst)
    return InputError(
        f"no decision is allowed at date {t}, {where}{how}: the nearest misses {missed}; ease that, or let a costly "
        "decision make up the difference"
    )
