"""``solve``: the kernel on torch's threads, and HiGHS for whatever it leaves."""

import numpy as np

from torchgal.convex.stages import compiled
from torchgal.convex.stages.cuts import Cuts
from torchgal.convex.stages.program import FAILED, INFEASIBLE, SOLVED, Answer, Array, Index, Program, pick

RUN = 64
"""Each run of this many items starts from no basis, so that the answers do not depend on how threads share the runs."""
MOST_ROWS = 600
"""The kernel's dense inverse takes rows² steps a pivot; beyond about this many, HiGHS's sparse factors are faster."""


def is_compiled() -> bool:
    """Say whether the kernel can be used here. Without it, HiGHS solves every program."""
    return compiled.kernel() is not None


def solve(
    program: Program,
    states: Array,
    outcomes: Index | None = None,
    cuts: Cuts | None = None,
    nodes: Index | None = None,
    *,
    points: bool = True,
    run: int = RUN,
    confirm: bool = True,
) -> Answer:
    """Solve one program for each row of ``states``, at which its first columns are held.

    Item k has the numbers of ``outcomes[k]`` (by default k), and the ``cuts`` of ``nodes[k]`` (by default 0). It starts
    from the basis of the item before, so alike items should be neighbours. Ties are broken by a fixed rule.
    With ``confirm``, HiGHS also takes the items that the kernel finds infeasible.
    """
    count, states = len(states), np.ascontiguousarray(states, dtype=float)
    outcomes = np.arange(count) if outcomes is None else np.ascontiguousarray(outcomes, dtype=np.int64)
    nodes = np.zeros(count, dtype=np.int64) if nodes is None else np.ascontiguousarray(nodes, dtype=np.int64)
    shape = (count if points else 0, program.columns)
    answer = Answer(np.full(count, FAILED), np.zeros(count), np.zeros(states.shape), np.empty(shape))
    if not count:
        return answer
    _check(program, cuts, states, outcomes, nodes)
    if is_compiled() and program.rows + 2 * len(program.squared) <= MOST_ROWS:
        compiled.solve_items(program, cuts, states, outcomes, nodes, run, answer)
    if np.count_nonzero(answer.status):
        from torchgal.convex.stages.highs import solve_items

        settled = (answer.status == SOLVED) | ((answer.status == INFEASIBLE) & (not confirm))
        solve_items(program, cuts, states, outcomes, nodes, np.flatnonzero(~settled), answer)
    answer.bounds[:] += pick(program.offset, outcomes)
    return answer


def highest(cuts: Cuts, points: Array) -> tuple[Array, Index]:
    """Return the value and the number of each node's highest cut at each point, both (nodes, points)."""
    points, shape = np.ascontiguousarray(points, dtype=float).reshape(-1, cuts.width), (len(cuts.counts), len(points))
    values, numbers = np.full(shape, -np.inf), np.zeros(shape, dtype=np.int64)
    if is_compiled():
        compiled.find_highest(cuts, points, values, numbers)
        return values, numbers
    for node in np.flatnonzero(cuts.counts):
        planes = cuts.planes(int(node))
        heights = planes[:, 0] + points @ planes[:, 1:].T
        values[node], numbers[node] = heights.max(axis=1), heights.argmax(axis=1)
    return values, numbers


def _below(indices: Index, count: int) -> bool:
    """Say whether all lie from zero to below ``count``. Without its sign, a negative one is huge."""
    return not np.count_nonzero(indices.view(np.uint64) >= count)


def _check(program: Program, cuts: Cuts | None, states: Array, outcomes: Index, nodes: Index) -> None:
    """The kernel trusts its indices, so they are checked here."""
    fits = len(outcomes) == len(nodes) == len(states) and states.shape[1] <= program.columns
    fits = fits and ((count := program.outcomes) == 1 or _below(outcomes, count))
    if cuts is not None:
        fits = fits and cuts.width == len(program.next) and _below(nodes, len(cuts.counts))
    if not fits:
        raise ValueError("the states, outcomes, cuts and nodes do not fit the program")
