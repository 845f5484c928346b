import math
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import torchgal as tg
from experiments import textbook, truth
from torchgal.basis.learned.surface import along
from torchgal.dynamic import TableValue
from torchgal.dynamic.levels import Grid, level_grids
from torchgal.optimum import concave, dual
from torchgal.optimum.concave import envelope, majorant
from torchgal.optimum.pathwise import best_gains
from torchgal.optimum.relaxation import Relaxation
from torchgal.scenarios import stream

PRICE = tg.MeanReverting(20, 0.9, 6, steps=6, steps_per_year=12)
TERMS = {"strike": 21, "min_rate": 0.5, "max_rate": 3, "min_total": 8, "max_total": 12, "first_date": 1}
SWING = tg.problems.swing(PRICE, **TERMS)[0]
OPTIMUM = truth.swing(truth.mean_reverting(20, 0.9, 6, 6, 12), unit=0.5, **TERMS)
numbers = st.floats(-10, 10)


@given(st.lists(st.lists(numbers, min_size=6, max_size=6), min_size=1, max_size=4))
def test_the_envelope_is_the_highest_chord_at_each_point(rows):
    chords = [
        [max(np.interp(x, [a, b], [row[a], row[b]]) for a in range(x + 1) for b in range(x, 6)) for x in range(6)]
        for row in rows
    ]
    for library in (concave.KERNELS.library, None):
        with mock.patch.object(concave.KERNELS, "library", library):
            assert np.allclose(envelope(torch.tensor(rows * 3, dtype=torch.float64)), chords * 3, atol=1e-9)


@given(st.lists(st.lists(numbers, min_size=7, max_size=7), min_size=1, max_size=4))
def test_the_compiled_cover_is_the_one_in_torch(rows):
    known = torch.tensor(rows, dtype=torch.float64)
    (compiled, bend), (stated, stated_bend) = concave.cover(known, known), concave.cover(known, known.clone())
    assert torch.allclose(compiled, stated) and bend == pytest.approx(stated_bend, abs=1e-12)


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=5))
def test_the_majorant_covers_a_concave_function_between_the_points(lines):
    def concave(x):
        return torch.stack([a + b * x for a, b in lines]).amin(dim=0)[None]

    grid, fine = torch.linspace(-3, 3, 5).double(), torch.linspace(-3, 3, 601).double()
    cover = majorant(concave(grid), concave(grid), concave((grid[1:] + grid[:-1]) / 2))
    assert (np.interp(fine, grid, cover[0]) >= concave(fine)[0].numpy() - 1e-9).all()


@given(st.floats(0.3, 4), st.floats(0.3, 4), st.floats(0, 0.05), st.integers(3, 30))
def test_the_inner_problem_errs_on_the_safe_side_on_any_grid(inject, withdraw, loss, points):
    terms = {"capacity": 5, "injection_rate": inject, "withdrawal_rate": withdraw, "injection_cost": 0.4, "loss": loss}
    problem, paths = tg.problems.storage(PRICE, **terms)[0], stream(PRICE, 2, 0).take(0, 2)
    grids = [Grid(*grid.ends, points) for grid in level_grids(problem.allowed, paths, 5, 5)]
    held = np.tril((1 - loss) ** np.subtract.outer(np.arange(7.0), np.arange(7)))
    held = np.hstack([held, -held])
    for bound, price in zip(best_gains(problem, paths, grids), paths.path.price.numpy(), strict=True):
        limits = [(0, inject)] * 7 + [(0, withdraw)] * 7
        exact = -linprog(np.append(price + 0.4, -price), np.vstack([held, -held]), [5] * 7 + [0] * 7, bounds=limits).fun
        assert exact - 1e-7 <= bound <= exact + 300 / points


def test_the_bound_on_a_swing_holds_and_is_tight():
    optimum = tg.bound_optimum(SWING, PRICE)
    assert optimum.method == "dual" and optimum.reliable
    assert OPTIMUM - 1e-3 <= optimum.bound <= OPTIMUM + 0.01 * abs(OPTIMUM)


@pytest.mark.parametrize("spoil", [lambda value: 0 * value, lambda value: -value, lambda value: 30 * value.sin()])
def test_a_deliberately_bad_penalty_still_gives_a_bound(spoil):
    fitted = TableValue(SWING, PRICE, 0, levels=9)
    terms = Relaxation(SWING, PRICE, fitted.grids, lambda t, state: spoil(fitted.before(t, state))).sample(4096, 0)
    assert terms.mean() - 2.33 * terms.std() / 64 > OPTIMUM


@pytest.mark.parametrize("finer", [7, 40])
def test_a_wild_penalty_on_a_coarse_grid_costs_an_honest_strategy_nothing_on_a_finer_one(finer):
    fitted = TableValue(SWING, PRICE, 0, levels=9)
    coarse, fine = ([Grid(*grid.ends, points) for grid in fitted.grids] for points in (3, finer))

    def wild(t, state):
        return state["price"][:, None] * torch.tensor([1.0, -2.0, 3.0], dtype=torch.float64)

    relaxation = Relaxation(SWING, PRICE, coarse, wild, finer=fine)
    terms = relaxation.sample(2048, 0)
    assert terms.mean() - 2.33 * terms.std() / 45 > OPTIMUM

    def follow(batch, charges):  # a schedule that passes between the points of both grids
        levels = [torch.full((1, len(batch)), 1.7 * max(t - 1, 0), dtype=torch.float64) for t in range(7)]
        zero = torch.zeros(len(batch), finer, dtype=torch.float64)
        return sum(along(charges[t](zero), levels[t], *fine[t].ends)[0] for t in charges)

    with mock.patch.object(relaxation, "_solve", follow):
        paid = relaxation.sample(4096, 0)
    assert paid.std() > 1 and abs(paid.mean()) < 4 * paid.std() / 64


@pytest.mark.parametrize("least", [30, 29.63])
def test_a_horizon_with_no_room_for_a_fine_grid_still_gets_a_tight_bound(least, monkeypatch):
    market, terms = (
        tg.MeanReverting(20, 0.7, 4, 90, 90),
        {"strike": 20, "max_rate": 1, "max_total": 50, "first_date": 1},
    )
    problem = tg.problems.swing(market, min_total=least, **terms)[0]
    best = truth.swing(truth.mean_reverting(20, 0.7, 4, 90, 90), unit=1.0, min_rate=0, min_total=30, **terms)
    monkeypatch.setattr(TableValue, "most_levels", 21)
    fitted = TableValue(problem, market, 0, levels=21)
    found = dual._relaxation(fitted, market).sample(64, 0)
    assert max(grid.points for grid in fitted.grids) == 21
    assert best <= found.mean() + 2.33 * found.std() / 8 <= 1.025 * best


def test_any_penalty_has_mean_zero_for_a_strategy_that_has_no_choice():
    problem = tg.problems.swing(PRICE, strike=18, min_rate=1, max_rate=1)[0]
    grids = level_grids(problem.allowed, stream(PRICE, 4, 0).take(0, 4), 2, 2)
    wild = Relaxation(problem, PRICE, grids, lambda t, state: (state["price"][:, None] / 4).square().expand(-1, 2))
    terms = wild.sample(8192, 0)
    assert terms.mean() == pytest.approx(7 * 2, abs=4 * float(terms.std()) / math.sqrt(len(terms)))


def test_a_risk_averse_bound_holds_and_gives_a_gap(monkeypatch):
    monkeypatch.setattr(dual, "LEVELS", 65)
    terms, market = {"min_rate": 0.0, "max_rate": 1, "min_total": 0, "max_total": 2}, tg.GBM(1, 0.2, 0.4, 3, 3)
    problem, _ = tg.problems.swing(market, tg.Exponential(risk_aversion=2), strike=0.9, **terms)
    best = math.exp(-2 * truth.swing(truth.gbm(1, 0.2, 0.4, 3, 3, 401), 0.9, unit=0.05, risk_aversion=2, **terms))
    result = tg.evaluate(tg.train(problem, None, market, grow=True, scenarios=512), market, scenarios=8192)
    result = result.with_optimum(tg.bound_optimum(problem, market))
    assert 0.99 * best <= result.optimum.bound <= best <= result.policy.bound + 1e-4
    assert result.relative_gap < 0.015 and "of the best possible, at 98% confidence" in str(result)


def test_the_bound_on_a_put_holds_and_is_tight():
    market, best = tg.GBM(38, 0.06, 0.3, 6, 6), truth.put(truth.gbm(38, 0.06, 0.3, 6, 6, 801), 40, 0.06, 6)
    assert (
        best - 2e-4
        <= tg.bound_optimum(tg.problems.bermudan(market, strike=40, rate=0.06)[0], market).bound
        <= 1.003 * best
    )


@pytest.mark.parametrize("make", [textbook.air_conditioners, textbook.hydro_thermal])
def test_a_users_problem_gets_a_bound_from_its_statement_alone(make):
    problem, _, process = make()
    assert 0.995 * textbook.OPTIMA[make] <= tg.bound_optimum(problem, process).bound <= textbook.OPTIMA[make] + 1e-6


def test_fixed_scenarios_get_the_perfect_foresight_bound_by_that_name():
    prices = stream(PRICE, 2000, 0).take(0, 2000).path.price
    scenarios = tg.Scenarios({"price": prices})
    optimum = tg.bound_optimum(tg.problems.bermudan(scenarios, strike=21)[0], scenarios)
    assert optimum.method == "perfect foresight" and "perfect foresight" in optimum.notes[0]
    assert optimum.estimate == pytest.approx(float((21 - prices[:, 1:]).clamp(min=0).amax(dim=1).mean()))
    assert optimum.bound == pytest.approx(optimum.estimate + 2.45 * optimum.stderr, rel=0.01)


def test_problems_that_would_void_the_bound_are_refused():
    allowed = tg.Interval(lambda t, seen, used: (0.0, (2 - used).clamp(max=1)))
    convex_gain = tg.Problem(maximize=tg.Mean(), allowed=allowed, cashflow=lambda t, seen, used, x: seen.price * x**2)
    with pytest.raises(tg.InputError, match="not convex at date"):
        tg.bound_optimum(convex_gain, PRICE)
    pair = tg.Interval(lambda t, seen, used: (0 * used, 1 - used), start=[0.0, 0.0])
    two_states = tg.Problem(
        maximize=tg.Mean(), allowed=pair, cashflow=lambda t, seen, used, x: seen.price * x.sum(dim=-1)
    )
    with pytest.raises(tg.InputError, match='bound the optimum by "trees"'):
        tg.bound_optimum(two_states, PRICE)


def test_a_sample_that_one_path_carries_is_replaced_by_a_larger_one(monkeypatch):
    market, sample, counts = tg.GBM(38, 0.06, 0.3, 2, 2), Relaxation.sample, {}

    def with_an_outlier(relaxation, count, seed, name):
        gains, counts[name] = sample(relaxation, count, seed, name), count
        return gains + 1000 * (name == "dual") * (torch.arange(len(gains)) == 0)

    problem = tg.problems.bermudan(market, strike=40, rate=0.06)[0]
    usual = tg.bound_optimum(problem, market)
    monkeypatch.setattr(Relaxation, "sample", with_an_outlier)
    found = tg.bound_optimum(problem, market)
    assert found.reliable and found.bound == pytest.approx(usual.bound, rel=1e-3)
    assert counts["dual again"] > counts["dual"]
