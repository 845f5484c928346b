"""The stage solver's kernel and its fallback, against SciPy's HiGHS on the whole program and against Clarabel."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from torchgal.convex.stages import INFEASIBLE, SOLVED, UNBOUNDED, Block, Cuts, Program, compiled, highest, highs, solve

ITEMS, FIXED, AHEAD = 5, 2, 2
seeds = st.integers(0, 2**31)
quick = settings(max_examples=60, deadline=None, derandomize=True)
needs_kernel = pytest.mark.skipif(compiled.kernel() is None, reason="there is no C compiler")


def draw(seed, degenerate):
    """Return a feasible program, its states and its cuts. Small whole numbers make ties of every kind."""
    random = np.random.default_rng(seed)
    columns, rows = random.integers(FIXED + AHEAD, 14), random.integers(0, 8)

    def numbers(*shape):
        return random.integers(-2, 3, shape).astype(float) if degenerate else random.normal(size=shape)

    def outcomes():
        return random.choice([1, ITEMS])

    matrix = numbers(outcomes(), rows, columns) * (random.random((rows, columns)) < 0.6)
    if rows > 1 and degenerate:
        matrix[:, -1] = matrix[:, 0]
    inside, equal = numbers(ITEMS, columns), random.random(rows) < 0.4
    constant = -(matrix @ inside[..., None])[..., 0] - np.abs(numbers(ITEMS, rows)) * ~equal
    low, high = inside - np.abs(numbers(ITEMS, columns)), inside + np.abs(numbers(ITEMS, columns))
    if outcomes() == 1:
        low, high = low.min(axis=0, keepdims=True), high.max(axis=0, keepdims=True)
    low[:, random.random(columns) < 0.2], high[:, random.random(columns) < 0.2] = -np.inf, np.inf
    program = Program(
        numbers(outcomes(), columns), low, high, Block.of(matrix), constant, equal, next=np.arange(AHEAD) + FIXED
    )
    return program, inside[:, :FIXED], numbers(random.choice([0, 1, 7, 40]), 1 + AHEAD)


def rescaled(program, states, planes, seed):
    """Return the same program in other units for each row, each column and money, and the last two of those."""
    random = np.random.default_rng(seed)
    unit, row_unit = (10 ** random.uniform(-5, 5, size) for size in (program.columns, program.rows))
    money, block = 10 ** random.uniform(-8, 8), program.matrix
    # Units that no row reveals cannot be undone by any solver's scaling.
    unit[~np.isin(np.arange(program.columns), block.columns)] = 1
    other = replace(
        program,
        cost=program.cost * unit * money,
        low=program.low / unit,
        high=program.high / unit,
        matrix=replace(block, entries=block.entries * unit[block.columns] * row_unit[block.rows]),
        constant=program.constant * row_unit,
    )
    return other, states / unit[:FIXED], planes * money * np.append(1, unit[program.next]), unit, money


def whole(program, item, planes):
    """Return an item's matrix, constant, cost and bounds, with θ as the last column and every cut as a row."""
    matrix = np.zeros((program.rows + len(planes), program.columns + 1))
    entries, constant, cost, low, high = (
        table[item % len(table)]
        for table in (program.matrix.entries, program.constant, program.cost, program.low, program.high)
    )
    matrix[program.matrix.rows, program.matrix.columns] = entries
    matrix[program.rows :, program.next], matrix[program.rows :, -1] = planes[:, 1:], -1
    free = np.inf if len(planes) else 0
    bounds = np.column_stack([np.append(low, -free), np.append(high, free)])
    return matrix, np.append(constant, planes[:, 0]), np.append(cost, 1), bounds


def reference(program, item, state, planes):
    matrix, constant, cost, bounds = whole(program, item, planes)
    bounds[:FIXED], equal = state[:, None], np.append(program.equal, np.zeros(len(planes), dtype=bool))
    answer = linprog(
        cost, matrix[~equal], -constant[~equal], matrix[equal], -constant[equal], bounds, options={"presolve": False}
    )
    return {0: answer.fun, 2: np.inf}.get(answer.status, -np.inf)


def cuts_of(planes):
    return Cuts.of(planes, np.array([len(planes)]))


def check(seed, degenerate, badly_scaled):
    program, states, planes = draw(seed, degenerate)
    given = rescaled(program, states, planes, seed) if badly_scaled else (program, states, planes, 1.0, 1.0)
    answer, (unit, money) = solve(given[0], given[1], cuts=cuts_of(given[2])), given[3:]
    for item in range(ITEMS):
        optimum = reference(program, item, states[item], planes)
        if optimum == -np.inf:
            assert answer.status[item] != SOLVED
            continue
        assert answer.status[item] == SOLVED
        bound, slope = answer.bounds[item] / money, answer.slopes[item] / money / (unit + np.zeros(program.columns))[:2]
        assert optimum - 1e-5 * (1 + abs(optimum)) <= bound <= optimum + 1e-7 * (1 + abs(optimum))
        matrix, constant, cost, _ = whole(program, item, planes)
        x = answer.points[item] * unit
        x = np.append(x, (planes[:, 0] + planes[:, 1:] @ x[program.next]).max() if len(planes) else 0)
        excess = matrix @ x + constant
        assert max(excess.max(initial=0), -excess[: program.rows][program.equal].min(initial=0)) < 1e-6
        assert cost @ x == pytest.approx(optimum, rel=1e-5, abs=1e-5)
        if item == 0:
            elsewhere = states[0] + [0.5, -0.25]
            assert bound + slope @ (elsewhere - states[0]) <= reference(program, 0, elsewhere, planes) + 1e-6


@quick
@given(seeds, st.booleans(), st.booleans())
def test_answers_agree_with_the_reference(seed, degenerate, badly_scaled):
    check(seed, degenerate, badly_scaled)


@settings(quick, max_examples=25)
@given(seeds, st.booleans(), st.booleans())
def test_so_do_those_of_the_fallback(seed, degenerate, badly_scaled):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "kernel", lambda: None)
        check(seed, degenerate, badly_scaled)


@pytest.mark.parametrize("kernel", [True, False], ids=["kernel", "HiGHS"])
def test_entries_that_are_zero_but_for_rounding_change_nothing(kernel, monkeypatch):
    if not kernel:
        monkeypatch.setattr(compiled, "kernel", lambda: None)
    for seed in range(100 if kernel else 15):
        (program, states, planes), random = draw(seed, seed % 2), np.random.default_rng(seed)
        program = replace(program, low=program.low.clip(-50), high=program.high.clip(max=50))
        matrix = np.zeros((len(program.matrix.entries), program.rows, program.columns))
        matrix[:, program.matrix.rows, program.matrix.columns] = program.matrix.entries
        noise = random.choice([0, 6e-17, -2e-16, 1e-33], matrix.shape[1:]) * matrix.any(axis=2, keepdims=True)
        clean, noisy = (
            solve(each, states, cuts=cuts_of(planes))
            for each in (program, replace(program, matrix=Block.of(matrix + noise)))
        )
        assert not noisy.status.any() and noisy.bounds == pytest.approx(clean.bounds, rel=1e-6, abs=1e-6)


@needs_kernel
def test_the_kernel_settles_bounded_programs_itself(monkeypatch):
    monkeypatch.setattr(highs, "solve_items", lambda *_: None)
    for seed in range(200):
        program, states, planes = draw(seed, seed % 2)
        program = replace(program, low=program.low.clip(-50), high=program.high.clip(max=50))
        assert (solve(program, states, cuts=cuts_of(planes)).status == SOLVED).all()


@needs_kernel
def test_ties_are_broken_alike_from_any_basis_and_on_any_threads():
    for seed in range(60):
        program, states, planes = draw(seed, degenerate=True)
        program = replace(program, low=program.low.clip(-50), high=program.high.clip(max=50))
        order, before = np.random.default_rng(seed).integers(ITEMS, size=200), torch.get_num_threads()
        torch.set_num_threads(2)
        mixed = solve(program, states[order], order, cuts_of(planes))
        torch.set_num_threads(before)
        assert mixed.points == pytest.approx(
            solve(program, states, cuts=cuts_of(planes), run=1).points[order], abs=1e-7
        )


@pytest.mark.parametrize("kernel", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_squares_agree_with_clarabel(seed, kernel, monkeypatch):
    if not kernel:
        monkeypatch.setattr(compiled, "kernel", lambda: None)
    random, size = np.random.default_rng(seed), 10.0 ** (2 * seed - 3)
    matrix, cost, weights = random.normal(size=(3, 5)), random.normal(size=5), random.uniform(0.1, 2, 4) / size
    program = Program(cost[None], np.full((1, 5), -np.inf), np.full((1, 5), np.inf))
    program = program.with_rows(Block.of(matrix), -size * np.ones(3)).with_columns(4, 0.0, np.inf, weights)
    answer = solve(replace(program, squared=np.array([[1, 5], [2, 6], [3, 7], [4, 8]])), np.array([[size]]))
    x = cp.Variable(5)
    exact = cp.Problem(cp.Minimize(cost @ x + size * weights @ cp.square(x[1:])), [matrix @ x <= 1, x[0] == 1])
    optimum = exact.solve(solver="CLARABEL")
    assert optimum - 1e-6 <= answer.bounds[0] / size <= optimum + 1e-7
    assert answer.points[0, :5] / size == pytest.approx(x.value, abs=2e-3)


def test_infeasible_and_unbounded_programs_are_told_apart():
    program = Program(np.array([[0.0, -1.0]]), np.zeros((1, 2)), np.full((1, 2), np.inf))
    limited = program.with_rows(Block.of(np.array([[1.0, 1.0]])), [-1.0])
    assert solve(limited, np.array([[0.5], [2.0], [0.0]])).status.tolist() == [SOLVED, INFEASIBLE, SOLVED]
    assert solve(program, np.array([[0.5]])).status.tolist() == [UNBOUNDED]


def test_without_a_compiler_there_is_no_kernel_and_no_error(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", str(tmp_path / "missing"))
    assert compiled.kernel.__wrapped__() is None


@needs_kernel
@settings(quick, max_examples=40)
@given(seeds, st.sampled_from([1e-40, 1e-6, 1.0, 1e9, 1e40]), st.sampled_from([1e-9, 1e-6, 1.0]))
def test_screening_many_cuts_finds_the_very_highest(seed, size, spread):
    """The cuts may differ by less than single precision can tell, or lie beyond its range."""
    random, counts = np.random.default_rng(seed), np.array([compiled.SCREENED + seed % 70, 3])
    planes = size * (random.normal(size=4) + spread * random.normal(size=(counts.sum() + 1, 4)))
    cuts, points = Cuts.of(planes[:-1], counts), random.normal(size=(20, 3))
    for _ in range(2):
        values, numbers = highest(cuts, points)
        for node in range(2):
            heights = cuts.planes(node)[:, 0] + points @ cuts.planes(node)[:, 1:].T
            assert values[node] == pytest.approx(heights.max(axis=1), rel=0, abs=1e-14 * size)
            assert values[node] == pytest.approx(heights[np.arange(20), numbers[node]], rel=0, abs=1e-14 * size)
        cuts.add(np.array([0]), planes[-1:] + [size * spread * 3, 0, 0, 0])


def test_ties_fall_alike_in_cuts_that_grew_and_in_their_copy():
    """A run that resumes has the copy."""
    planes = np.zeros((210, 2))
    planes[[1, 8], 0] = 1
    grown = Cuts.of(planes[:200], np.array([200]))
    grown.add(np.zeros(10, dtype=np.int64), planes[200:])
    assert highest(grown, np.zeros(1))[1] == highest(Cuts.of(*grown.listed()), np.zeros(1))[1]
