import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg
from torchgal.basis import simulate, worst_breach
from torchgal.scenarios import stream

MARKET = tg.GBM(1.0, 0.0, 0.3, steps=4)
PATHS = stream(MARKET, 30, 0).take(0, 30)
REVENUE = tg.Mean(lambda take, path: (take * path.price).sum(dim=1))
STATEMENTS = [
    tg.Interval(lambda t, seen, used: (0.1, (1.5 - used - 0.1 * (4 - t)).clamp(max=1))),
    tg.Stop(first_date=2),
    tg.Band(-1.0, 2.0),
    tg.SelfFinancing(0.01, 0.0, 1.0),
]


@given(st.sampled_from(STATEMENTS), st.lists(st.floats(-5, 5), min_size=3, max_size=3), st.floats(0, 1))
def test_any_wish_is_made_feasible_and_so_is_any_mix(allowed, slopes, share):
    family = tg.Family(lambda t, seen, state, slope: slope * (seen.price - 1) + 0.3, within=allowed, slope=slopes)
    decisions = simulate(tg.Basis(family), PATHS)
    mixed = torch.lerp(decisions[:, :1], decisions[:, 1:2], share)
    assert worst_breach(allowed, torch.cat([decisions, mixed], dim=1), PATHS)[0] <= 1e-12


def test_an_infeasible_strategy_is_refused_with_date_scenario_and_numbers():
    family = tg.Family(lambda t, seen, _, late: (late * (t == 3) + 0.1, None), name="take", late=[0.2, 1.3])
    with pytest.raises(tg.InputError, match=r'"take late=1.3" takes 1.4 at date 3 in scenario 0; the limit is 1$'):
        tg.train(tg.Problem(maximize=REVENUE, allowed=STATEMENTS[0]), family, MARKET)


def test_a_dead_end_is_reported_with_its_date():
    allowed = tg.Interval(lambda t, seen, used: (0.5 * (t == 4), (1 - used).clamp(max=1)))
    with pytest.raises(tg.InputError, match="dead end at date 4.*lower limit 0.5 is above the upper limit 0"):
        tg.train(tg.Problem(maximize=REVENUE, allowed=allowed), tg.Rule(lambda t, seen, _: 1.0, within=allowed), MARKET)


def test_a_mix_that_leaves_a_non_convex_set_is_measured_and_not_trusted():
    def limits(t, seen, first):  # the second amount may be large only at the extremes of the first
        return 0.0, (2 * first - 1).abs() if t == 1 else float(t == 0)

    allowed = tg.Interval(limits, convex=True)  # a false claim
    family = tg.Family(lambda t, seen, _, first: first if t == 0 else 1.0, within=allowed, first=[0.0, 1.0])
    problem = tg.Problem(minimize=tg.Mean(lambda x, path: (x[:, 0] - 0.5) ** 2 - x[:, 1]), allowed=allowed)
    result = tg.evaluate(tg.train(problem, family, MARKET, scenarios=64), MARKET, scenarios=256)
    assert result.max_violation == pytest.approx(1, abs=1e-3)
    assert not result.policy.reliable and "breaks what is allowed" in result.warnings[-1]


def test_a_year_of_float32_volumes_stays_within_its_total():
    market = tg.MeanReverting(20, 0.7, 4, steps=365, steps_per_year=365)
    problem, basis = tg.problems.swing(market, strike=20, max_rate=0.7, min_total=99.9, max_total=130.1)
    policy = tg.train(problem, basis.select([0, 50]), market, scenarios=64, sampling="sobol", dtype="float32")
    assert tg.evaluate(policy, market, scenarios=200, sampling="plain", dtype="float32").max_violation < 1e-6
