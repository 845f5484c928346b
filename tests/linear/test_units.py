"""Models whose parts are in very different units, or that write a huge number for no bound."""

import numpy as np
import pytest
import torch
from linear.systems import problem_of

import torchgal as tg
from torchgal.convex.stages import Cuts, compiled
from torchgal.dynamic.cuts import schedule
from torchgal.feasible.linear.pricing import Kink, Pricing
from torchgal.optimum.trees.problem import _units
from torchgal.scenarios import Seen

LAW = tg.Finite({"demand": [2.0, 4.5], "price": [3.0, 1.0]}, 2, probabilities=[0.4, 0.6], start=0)


def works(large=1.0, small=1.0, most=50.0):
    """A lake in units of ``large``, and a store in units of ``small``. The bound ``most`` is never reached."""

    def date(t, seen, m):
        lake, store = (
            m.state("lake", 5 * large, low=0, high=10 * large),
            m.state("store", 3 * small, low=0, high=most * small),
        )
        released, bought = m.decision("released", low=0, high=4 * large), m.decision("bought", low=0, high=3 * small)
        rushed = m.decision("rushed", low=0, high=most * small)
        m.next(lake, lake + 0.1 * large * seen.demand - released)
        m.next(store, store + bought + rushed - small * seen.demand)
        return seen.price * (bought / small - released / large) + 9 * rushed / small

    return tg.Linear(date, LAW)


@pytest.fixture(scope="module")
def optimum():
    return tg.bound_optimum(problem_of(works()), LAW, "trees").bound


@pytest.mark.parametrize("kernel", [True, False], ids=["kernel", "HiGHS"])
@pytest.mark.parametrize("units", [(1e9, 1e-3, 50.0), (1.0, 1.0, 1e16), (1.0, 1.0, 1e30)], ids=str)
def test_the_optimum_does_not_depend_on_the_units(units, kernel, optimum, monkeypatch):
    monkeypatch.setattr(schedule, "CHEAP", 0)
    if not kernel:
        monkeypatch.setattr(compiled, "kernel", lambda: None)
    problem = problem_of(works(*units))
    policy = tg.train(problem, None, LAW, grow=True, effort=1e-6)
    bound = tg.bound_optimum(problem, LAW, "cuts", policy=policy).bound
    assert [tg.evaluate(policy, LAW).policy.estimate, bound] == pytest.approx([optimum] * 2, rel=1e-6)


def test_a_threshold_is_found_where_a_unit_of_the_state_is_worth_a_billion():
    pricing, start = Pricing({"": 1.0}, [Kink("", 1.0, [-1.0, 2.0], [0.0])]), np.array([1e-3])
    for planes in np.random.default_rng(0).uniform([0, -1, 4e8], [5e5, 1, 9e8], (100, 20, 3)):
        heights, slopes = planes[:, 0] + planes[:, 2] * start, planes[:, 1]
        falls, rises = np.ix_(slopes < 0, slopes > 0)
        crossings = (heights[falls] * slopes[rises] - heights[rises] * slopes[falls]) / (slopes[rises] - slopes[falls])
        assert pricing.open(start, Cuts.of(planes, np.array([20])))[1] == pytest.approx(crossings.max())


def test_large_units_elsewhere_do_not_hide_a_breach():
    system = works(1e9, 1e-3)
    seen, state = Seen({"demand": torch.tensor([[3.1]]), "price": torch.ones(1, 1)}), system.begin(1, 1, "cpu")
    for decision in ([0.0, 0.0, 0.0], [0.0, 3.1e-3, 0.0]):  # the store falls short, or too much is bought, by 3%
        assert system.breach(0, seen, state, torch.tensor([[decision]], dtype=torch.float64))[0] > 1e-5


def pump(low=0.0, most=4.3):
    """The limit on pumping is a constraint, so that no bound tells its size."""

    def date(t, seen, m):
        tank, pumped = m.state("tank", 1.0, low=low, high=9), m.decision("pumped", 2, low=low)
        m.require("pumps", pumped @ [1, 3] <= most)
        m.next(tank, tank + pumped[1] + low)
        return (seen.price - 2) * pumped[0] - pumped[1]

    return tg.Linear(date, LAW)


@pytest.mark.parametrize(("wish", "most"), [(1e12, 4.3), (1e30, 4.3), (1e30, 4e9), (2e9, 4e9)])
def test_a_remote_wish_is_moved_exactly(wish, most):
    system, seen = pump(most=most), Seen({"demand": torch.ones(1, 1), "price": torch.ones(1, 1)})
    decision = system.decide(0, seen, system.begin(1, 1, "cpu"), [wish, 0.0])
    assert decision.flatten().tolist() == pytest.approx([min(wish, most), 0], rel=1e-12)


@pytest.mark.parametrize("method", ["trees", "cuts"])
def test_bounds_that_are_zero_but_for_rounding_leave_the_optimum(method):
    optimum = -4.3 * (1 / 3 + 2 * (0.4 / 3 + 0.6))
    assert tg.bound_optimum(problem_of(pump(low=-1e-33)), LAW, method).bound == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(("unit", "money"), [(0.01, 1e10), (1e7, 1e-8)])
def test_a_cvar_does_not_depend_on_the_units(unit, money, monkeypatch):
    def store(unit, money):
        def date(t, seen, m):
            stock, bought = m.state("stock", unit, low=0, high=6 * unit), m.decision("bought", low=0, high=5 * unit)
            return money / unit * (seen.price * bought + 0.2 * m.next(stock, stock + bought - unit * seen.demand))

        return problem_of(tg.Linear(date, LAW), tg.CVaR(tail=0.5))

    monkeypatch.setattr(schedule, "CHEAP", 0)
    optimum, problem = money * tg.bound_optimum(store(1.0, 1.0), LAW, "trees").bound, store(unit, money)
    policy = tg.train(problem, None, LAW, grow=True, effort=1e-3)
    bound = tg.bound_optimum(problem, LAW, "cuts", policy=policy).bound
    assert [policy.fit.objective, bound] == pytest.approx([optimum] * 2, rel=1e-6, abs=0)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e9])
def test_a_tree_takes_no_unit_from_a_decision_that_was_only_rounding_in_its_trials(scale):
    tried = scale * torch.tensor([[[2.0, 1e-8, 6e-16, 0.0]]], dtype=torch.float64)
    assert _units([tried]).tolist() == pytest.approx([2 * scale, 1e-8 * scale, 1, 1], abs=0)
