"""A battery on a continuous price and on a file of paths, against dynamic programming; and bounds from bad fits."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from linear import systems
from linear.systems import BATTERY, battery_optimum, cvar, power_price, problem_of, valley, valley_optimum

import torchgal as tg
from experiments import cascade
from torchgal.basis.learned import CutRule
from torchgal.dynamic import Brief, CutValue
from torchgal.dynamic.cuts import lattice, schedule
from torchgal.estimation import plan, surprises, tails
from torchgal.optimum.cuts import prices, sampled
from torchgal.scenarios import Seen, stream

PRICE = power_price()


@pytest.fixture(autouse=True, scope="module")
def less_work():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lattice, "PATHS", 2**13)
        patch.setattr(sampled, "WORK", 2**15)
        patch.setattr(sampled, "FEWEST_BRANCHES", 48)
        patch.setattr(sampled, "CHUNK", 64)
        patch.setattr(sampled, "PILOT", 32)
        patch.setattr(tails, "PROBE", 512)
        patch.setattr(plan, "PILOT", 1024)
        patch.setattr(surprises, "SOLVES", 2**13)
        yield


def grown(problem, source, basis=None):
    return tg.train(problem, basis, source, grow=True, scenarios=512, effort=0.05)


@pytest.fixture(scope="module")
def policy(less_work):
    problem, basis = tg.problems.storage(PRICE, max_withdrawn=3.0, **BATTERY)
    return grown(problem, PRICE, basis)


def test_a_battery_is_solved_and_certified(policy):
    optimum, result = battery_optimum(3), tg.evaluate(policy, PRICE, scenarios=4096)
    bound = tg.bound_optimum(policy.problem, PRICE, "auto", policy=policy, precision=0.25)
    assert optimum * 0.995 < result.policy.estimate < optimum + 3 * result.policy.stderr
    assert bound.reliable and bound.method == "cuts" and optimum < bound.bound < optimum * 1.02 and not bound.notes
    assert bound.stderr <= 0.25
    assert result.baselines["intrinsic"].estimate < 0.97 * optimum and result.max_violation < 1e-9


def test_a_daily_cap_is_renewed_each_day():
    problem, _ = tg.problems.storage(PRICE, max_withdrawn_daily=1.0, **BATTERY)
    policy = grown(problem, PRICE)
    result = tg.evaluate(policy, PRICE, scenarios=2048)
    assert result.policy.estimate == pytest.approx(battery_optimum(1, renewed=[4]), abs=3 * result.policy.stderr)
    paths = tg.Scenarios({"price": stream(PRICE, 64, 0).take(0, 64).path.price})
    days = problem.allowed.decisions(policy.decisions(paths)).withdrawal.reshape(64, 2, 4).sum(dim=2)
    assert days.max() == pytest.approx(1)


def test_a_file_of_paths_trains_a_policy_and_gets_the_bound_of_foresight():
    paths = tg.Scenarios({"price": stream(PRICE, 4096, 5).take(0, 4096).path.price})
    problem, _ = tg.problems.storage(paths, max_withdrawn=3.0, **BATTERY)
    policy = tg.train(problem, None, paths, grow=True, effort=0.05)
    found = tg.evaluate(policy, PRICE, scenarios=2048).policy
    assert found.estimate == pytest.approx(battery_optimum(3), abs=3 * found.stderr)
    few = tg.Scenarios({"price": paths.take(0, 6).path.price})
    foresight = tg.bound_optimum(problem, few, "cuts")
    assert foresight.method == "perfect foresight" and foresight.bound > battery_optimum(3)


def test_at_a_negative_price_a_battery_shares_its_time_between_charging_and_discharging():
    market = tg.Scenarios({"price": [[-10.0, -10.0]]}, exact=True)
    terms = {"capacity": 1.0, "start_level": 1.0, "injection_rate": 1.0, "withdrawal_rate": 1.0, "efficiency": 0.5}
    problem, basis = tg.problems.storage(market, **terms)
    # One unit goes out for 10 and comes back for 20, in whatever order; at the full rates it would be two.
    assert tg.train(problem, basis, market).fit.objective == pytest.approx(10)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"efficiency": 90}, "at most 1"),
        ({"efficiency": 0}, "efficiency"),
        ({"max_withdrawn": -1}, "max_withdrawn"),
        ({"lot": 1.0}, "do not go with ratchets or lots"),
        ({"start_level": 2.0, "final_level": 0.0, "max_withdrawn": 1.5}, "at most 1.5 in all"),
    ],
)
def test_a_batterys_bad_terms_are_refused(terms, words):
    with pytest.raises(tg.InputError, match=words):
        tg.problems.storage(PRICE, **BATTERY | terms)


def spoilt(policy, how):
    """Return the policy with cuts that are flat, that are random, or that belong to other dates."""
    rule, random = next(part for part in policy.basis.parts if part.describe_cuts()), torch.Generator().manual_seed(0)
    change = {
        "good": lambda planes: planes,
        "flat": torch.zeros_like,
        "random": lambda planes: planes * (1 + 2 * torch.randn(planes.shape, generator=random)),
    }[how]
    cuts = [each | {"planes": change(each["planes"])} for each in rule.tensors["cuts"]]
    bad = CutRule("spoilt", rule.tensors | {"cuts": cuts}, rule.allowed, None, None)
    return replace(policy, basis=tg.Basis(bad), vector=torch.ones(1, dtype=torch.float64), best=0)


@pytest.mark.parametrize("how", ["flat", "random"])
def test_the_batterys_bound_holds_however_poor_the_cuts(policy, how):
    bound = tg.bound_optimum(policy.problem, PRICE, "cuts", policy=spoilt(policy, how))
    assert bound.estimate > battery_optimum(3) * 1.03


def hidden_rain():
    """Return the valley's law as a process that does not know it is finite."""
    inflows, edges = torch.tensor(systems.INFLOWS), torch.tensor(systems.ODDS).cumsum(dim=0)[:-1]

    def step(t, state, shock):
        return {"inflow": inflows[torch.bucketize(shock.contiguous(), edges)]}

    return tg.Process({"inflow": systems.INFLOWS[1]}, step, systems.DATES - 1, shocks="uniform")


CASES = {
    "quadratic": ("quadratic", None, {}),
    "mean-CVaR": (
        "piecewise",
        tg.CVaR(tail=0.2, weight=0.6),
        {"goal": lambda cost, _, mass: 0.4 * mass @ cost + 0.6 * cvar(cost, mass, 0.2)},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_prices_bound_a_hidden_finite_law_closely_with_good_cuts_and_safely_with_bad(name):
    (cost, risk, aims), process = CASES[name], hidden_rain()
    policy = tg.train(problem_of(valley(process, cost), risk), None, systems.rain(), grow=True, effort=0.02)
    optimum = valley_optimum(cost, **aims)
    for how in ("good", "flat", "random"):
        bound = tg.bound_optimum(policy.problem, process, "cuts", policy=spoilt(policy, how))
        assert bound.bound <= optimum and (how != "good" or bound.bound > 0.97 * optimum), how


def test_states_without_bounds_are_confined_and_the_bound_says_so():
    """A newsvendor with a lead time of one: the best order is the 80% quantile of a uniform demand."""
    process = tg.Process({"demand": 0.0}, lambda t, state, shock: {"demand": 10 * shock}, 3, shocks="uniform")

    def day(t, seen, m):
        stock, ordered = m.state("stock", 0.0), m.decision("ordered", low=0)
        m.next(stock, ordered)
        return (stock - seen.demand).maximum(4 * (seen.demand - stock))

    problem = problem_of(tg.Linear(day, process))
    bound = tg.bound_optimum(problem, process, "cuts", policy=grown(problem, process))
    assert bound.reliable and 0.97 * 12 < bound.bound <= 12 and "without bounds" in bound.notes[0]
    assert np.isfinite(bound.stderr)


def test_a_long_horizon_is_swept_and_resumes_within_the_sweep(monkeypatch):
    """The sweep alone comes near the optimum."""
    for name, value in {"LONG": 0, "SWEPT_DATES": 3, "SWEPT": (64, 64), "CHEAP": 0}.items():
        monkeypatch.setattr(schedule, name, value)
    monkeypatch.setattr(lattice, "PATHS", 2**12)
    market, saved = power_price(), []
    problem, _ = tg.problems.storage(market, **BATTERY, max_withdrawn=3.0)
    whole = CutValue(problem, market, 0, Brief(effort=1e-9, save=lambda state: saved.append(state())))
    assert (whole.progress.epochs, whole.progress.paths, saved[0]["progress"]["swept"]) == (1, 64, 3)
    assert -whole.progress.bound == pytest.approx(battery_optimum(3), rel=0.02)
    assert CutValue(problem, market, 0, Brief(effort=1e-9, saved=saved[0])).progress == whole.progress


def test_a_trial_state_a_rounding_beyond_its_bounds_still_has_a_value(monkeypatch):
    """Without one its price falls to zero, and the bound takes many dates to recover."""
    market = power_price()
    problem, _ = tg.problems.storage(market, **BATTERY, max_withdrawn=3.0)
    monkeypatch.setattr(lattice, "PATHS", 2**10)
    rule = CutValue(problem, market, 0, Brief(gap=0.5)).rule("rough")
    before, today = (rule.on(t, Seen({"price": torch.full((1, 1), 50.0).double()})) for t in (1, 2))
    inside, beyond = (prices._values(before.program, today, np.ones((1, 1)), np.array([[1.0, x]])) for x in (0, -4e-10))
    assert inside[0] == pytest.approx(beyond[0]) and inside[1] == pytest.approx(beyond[1]) and inside[1].any()


def test_a_slope_keeps_its_sign_beyond_the_outermost_node():
    """A cap is worth less and less as prices fall, but never less than nothing."""
    problem, _ = tg.problems.storage(PRICE, **BATTERY, max_withdrawn=3.0)
    rule = CutValue(problem, PRICE, 0, Brief(gap=0.02)).rule("rough")
    states = np.tile(np.array([[a, b] for a in (0.0, 1.0, 2.0) for b in (0.0, 1.0, 2.0, 3.0)]), (2, 1))
    seen = Seen({"price": torch.tensor([5.0, 500.0]).double().repeat_interleave(12)[None]})
    assert max(rule.on(t, seen).smooth_values(states)[:, 2].max() for t in range(1, PRICE.dates)) <= 1e-9


def test_in_the_cascade_no_water_is_made_or_runs_uphill():
    problem, _, weather = cascade.make(weeks=3)
    paths = tg.preview(weather).path
    decided = problem.allowed.decisions(tg.train(problem, None, weather, grow=True, effort=1e-3).decisions(paths))
    released, rain = decided.turbined + decided.spilled, paths.wetness[..., None] * torch.tensor(cascade.CATCHMENT)
    capacity = torch.tensor(cascade.CAPACITY)
    stored = capacity / 2 + (rain - released + torch.nn.functional.pad(released, (1, -1))).cumsum(dim=1)
    assert released.min() >= 0 and ((stored - capacity / 2).abs() <= capacity / 2 + 1e-4).all()
