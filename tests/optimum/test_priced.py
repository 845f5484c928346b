"""The dual bound under any risk measure and expectation constraints is tight, and its parts keep their promises."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from optimum.small import draw_problem
from scipy.optimize import linprog

import torchgal as tg
from torchgal.optimum import dual
from torchgal.optimum.cells import cover
from torchgal.optimum.priced import search
from torchgal.optimum.priced.reweighting import Reweighting

MARKET = tg.Finite({"price": [1.0, 3.0]}, 1, start=0)
TAKES = {"allowed": tg.Interval(lambda t, seen, used: (0.0, 1.0)), "cashflow": lambda t, seen, used, x: x * seen.price}


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(dual, "LEVELS", 17)
    monkeypatch.setattr(dual, "MOST_PATHS", 128)
    monkeypatch.setattr(search, "MOST_POINTS", 128)


@given(st.integers(0, 10**6))
@settings(max_examples=10)
def test_a_density_keeps_its_mean_under_any_guess_and_is_best_for_a_convex_one(seed):
    draw = np.random.default_rng(seed)
    nodes, law = torch.tensor(np.sort(draw.uniform(0, 3, 4))), torch.tensor([[*draw.dirichlet([1, 1, 1]), 0.0]])
    wild = torch.tensor(draw.normal(size=(1, 4, 4, 1))).round()
    convex = (nodes[:, None] - wild[:, :, :1]).square()
    for guess in (wild, 0 * wild, convex):
        moves = Reweighting(guess, law, nodes)
        places = [moves.places(torch.tensor([pick])).flatten() for pick in range(4)]
        assert np.allclose(law.numpy() @ np.array([np.interp(place, range(4), nodes) for place in places]), nodes)
        read = [np.interp(place, range(4), row) for place, row in zip(places, wild[0, ..., 0], strict=True)]
        assert np.allclose(law.numpy() @ np.array(read), moves.mean(wild).flatten())
    rows = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(law, nodes)])
    cost = (law[0, :, None] * convex[0, ..., 0]).flatten().numpy()
    assert np.allclose(moves.mean(convex).flatten(), [linprog(cost, A_eq=rows, b_eq=[1] * 4 + [z]).fun for z in nodes])


@given(st.floats(0.1, 0.9), st.floats(-3, 3), st.floats(-3, 3), st.floats(-1, 1), st.floats(-3, 3))
def test_lines_cover_a_limit_that_bends_or_jumps_between_its_samples(edge, before, after, jump, curve):
    def limit(x):
        return torch.where(x < edge, before * (x - edge), after * (x - edge) + jump)

    fine = torch.linspace(0, 1, 4001, dtype=torch.float64)[:-1]
    for function in (limit, lambda x: curve * x**2):
        left, right = cover(function(torch.linspace(0, 1, 65, dtype=torch.float64))[:, None], 4)[..., 0]
        cell = (4 * fine).long()
        assert (torch.lerp(left[cell], right[cell], 4 * fine - cell) >= function(fine) - 1e-9).all()


@pytest.mark.parametrize(
    ("statement", "risk", "floor"), [("stop", "cvar", 0), ("band", "power", 0), ("band", "mean", 1)]
)
def test_the_bound_closes_most_of_the_way_from_the_means_optimum(statement, risk, floor):
    problem, law, optimum = draw_problem(statement, risk, 3, floor)
    neutral = draw_problem(statement, "mean", 3)[2]
    loose = float(problem.reported.figure(torch.tensor(-neutral)))
    found = tg.bound_optimum(problem, law.finite(), "dual")
    assert optimum - 1e-6 <= found.bound <= optimum + 0.3 * (loose - optimum) and not found.notes


@pytest.mark.parametrize(("penalty", "best"), [(None, 1.5), (0.5, 2.25)])
def test_a_constraint_on_other_money_is_priced_no_higher_than_its_penalty(penalty, best):
    cap = tg.Constraint(tg.Mean(lambda take, path: take.sum(dim=1)), at_most=0.5, penalty=penalty)
    found = tg.bound_optimum(tg.Problem(maximize=tg.Mean(), constraints=[cap], **TAKES), MARKET, "dual")
    assert best - 1e-6 <= found.bound <= best + 0.02


def test_a_constraint_that_is_not_convex_is_left_out_and_a_tail_of_other_money_is_priced():
    used = tg.Constraint(tg.Mean(lambda take, path: (take > 0).double().sum(dim=1)), at_most=0.5, name="days")
    problem = tg.Problem(maximize=tg.Mean(), constraints=[used], **TAKES)
    found = tg.bound_optimum(problem, MARKET, "dual")
    assert found.bound == pytest.approx(3.0) and 'leaves out the constraint "days"' in found.notes[0]
    peak = tg.Constraint(tg.CVaR(lambda take, path: take.sum(dim=1), tail=0.5), at_most=0.5, name="peak")
    found = tg.bound_optimum(replace(problem, constraints=[peak]), MARKET, "dual")
    assert 1.0 - 1e-6 <= found.bound <= 1.1 and not found.notes


def test_a_fee_for_each_trade_is_refused():
    def cashflow(t, seen, level, x):
        return -x * seen.price - x**2 - 0.1 * (x != 0)

    problem = tg.Problem(maximize=tg.Mean(), allowed=tg.Interval(lambda *_: (-1.0, 2.0)), cashflow=cashflow)
    with pytest.raises(tg.InputError, match="fixed cost"):
        tg.bound_optimum(problem, MARKET, "dual")


def test_a_rare_prize_that_the_guess_never_met_is_in_the_bound():
    """Taking everything is best. It earns 2 or 4, and the prize adds 0.1 to the mean and nothing to the worst half."""
    law = tg.Finite({"price": [1.0, 3.0, 3.0], "prize": [0, 0, 1e4]}, 1, probabilities=[0.5, 0.49999, 1e-5], start=0)
    takes = TAKES | {"cashflow": lambda t, seen, used, x: x * (seen.price + seen.prize)}
    found = tg.bound_optimum(tg.Problem(maximize=tg.CVaR(tail=0.5, weight=0.5), **takes), law, "dual")
    assert 2.55 - found.stderr < found.bound < 2.9


def test_a_penalty_on_a_utility_of_other_money_is_not_overpriced():
    """Taking nothing misses the limit by 1, and so earns −0.3."""
    unmet = tg.Constraint(tg.Entropic(lambda x, path: x.sum(dim=1), risk_aversion=3.0), at_most=-1.0, penalty=0.3)
    takes = TAKES | {"cashflow": lambda t, seen, used, x: -x * seen.price}
    found = tg.bound_optimum(tg.Problem(maximize=tg.Mean(), constraints=[unmet], **takes), MARKET, "dual")
    assert found.bound >= -0.3
