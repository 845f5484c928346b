from dataclasses import replace

import numpy as np
import pytest
import torch

import torchgal as tg
from experiments import truth
from torchgal.scenarios import stream
from torchgal.training.recording.journal import Journal
from torchgal.training.settings import training_settings
from torchgal.training.solving.fitting import Fitter


def grown(problem, basis, source, scenarios=16384, **options):
    policy = tg.train(problem, basis, source, **{"grow": True, "scenarios": 2048} | options)
    result = tg.evaluate(policy, source, scenarios=scenarios)
    assert (result.max_violation or 0) < 1e-9
    return policy, result.policy


def near(found, optimum, share):
    """Say whether a maximum is reached to within ``share``, and not beaten, up to sampling error."""
    return (
        optimum - share * abs(optimum) - 4 * found.stderr
        <= found.estimate
        <= optimum + 4 * found.stderr + 1e-4 * abs(optimum)
    )


def test_swing_grows_from_no_rules_to_its_optimum():
    terms = {"strike": 21, "min_rate": 0.5, "max_rate": 3, "min_total": 15, "max_total": 22, "first_date": 1}
    market = tg.MeanReverting(20, 0.9, 6, steps=12, steps_per_year=52)
    _, found = grown(tg.problems.swing(market, **terms)[0], None, market)
    assert near(found, truth.swing(truth.mean_reverting(20, 0.9, 6, 12, 52), unit=0.5, **terms), 0.003)


@pytest.mark.parametrize("money", [1, 1000])
def test_a_risk_averse_swing_reaches_its_optimum_in_any_units(money):
    terms = {"min_rate": 0.0, "max_rate": 1, "min_total": 0, "max_total": 2}
    market = tg.GBM(money, 0.2, 0.4, steps=5, steps_per_year=5)
    problem, _ = tg.problems.swing(market, tg.Entropic(risk_aversion=2 / money), strike=0.9 * money, **terms)
    optimum = truth.swing(truth.gbm(1, 0.2, 0.4, 5, 5, 151), 0.9, unit=0.05, risk_aversion=2, **terms)
    assert near(grown(problem, None, market)[1], money * optimum, 0.003)


def test_storage_reaches_its_optimum():
    forward = 20 + 3 * np.cos(np.arange(13) / 2)
    terms = {"capacity": 10, "injection_rate": 1.37, "withdrawal_rate": 2.9, "injection_cost": 0.1, "loss": 0.01}
    market = tg.MeanReverting(forward, 0.9, 6, steps=12, steps_per_year=52)
    _, found = grown(*tg.problems.storage(market, **terms), market, grow="learn")
    assert near(found, truth.storage(truth.mean_reverting(forward, 0.9, 6, 12, 52, 101), levels=401, **terms), 0.005)


def test_a_put_grows_from_a_process_and_from_a_bare_file():
    market, optimum = (
        tg.GBM(38, 0.06, 0.3, steps=6, steps_per_year=6),
        truth.put(truth.gbm(38, 0.06, 0.3, 6, 6, 601), 40, 0.06, 6),
    )
    problem, _ = tg.problems.bermudan(market, strike=40, rate=0.06)
    assert near(grown(problem, None, market)[1], optimum, 0.001)
    paths = tg.Scenarios({"price": stream(market, 20000, 5).take(0, 20000).path.price}, steps_per_year=6)
    policy = tg.train(problem, None, paths, grow=True, rounds=1)
    assert set(policy.decisions(paths).unique().tolist()) == {0, 1}
    assert near(tg.evaluate(policy, market, scenarios=16384).policy, optimum, 0.005)


def test_two_copies_of_one_asset_are_valued_like_one_by_regression():
    market = tg.GBM([38, 38], 0.06, 0.3, steps=4, steps_per_year=4, correlation=1.0)
    policy, found = grown(tg.problems.bermudan(market, strike=40, rate=0.06)[0], None, market, rounds=1)
    assert policy.basis.parts[0].kind == "regression-2"
    assert near(found, truth.put(truth.gbm(38, 0.06, 0.3, 4, 4, 601), 40, 0.06, 4), 0.002)


def test_search_finds_a_hard_threshold_between_the_given_ones():
    draws = tg.Process({"offer": 0.0}, lambda t, state, shock: {"offer": shock}, steps=2, shocks="uniform")

    def accept(t, seen, left, level):
        take = left * ((seen.offer > level) | (t == 2))
        return take, left - take

    problem = tg.Problem(maximize=tg.Mean(lambda take, path: (take * path.offer).sum(dim=1)))
    policy, found = grown(problem, tg.Family(accept, state=1.0, level=tg.Search([0.05, 0.95])), draws)
    assert float(policy.basis.names[policy.best].removeprefix("accept level=")) == pytest.approx(0.5, abs=0.03)
    assert near(found, 0.625, 0.002)


def test_search_passes_over_infeasible_members():
    problem = tg.Problem(
        maximize=tg.Mean(lambda x, path: x.sum(dim=1)), allowed=tg.Interval(lambda t, seen, _: (0.0, 1.0))
    )
    family = tg.Family(lambda t, seen, _, amount: (amount, None), amount=tg.Search([0.1, 0.2], 0.0, 3.0))
    assert 1.9 < grown(problem, family, tg.GBM(1, 0, 0.1, steps=1), grow="search", scenarios=128)[1].estimate <= 2


def test_a_network_learns_mertons_proportion():
    market = tg.Finite({"returns": [[1.0, 1.3], [1.0, 0.8]]}, steps=2, start={"returns": [1.0, 1.0]})
    wealth = tg.Power(lambda held, path: held[:, -1].sum(dim=1), risk_aversion=2)
    policy = tg.train(
        tg.Problem(maximize=wealth, allowed=tg.Budget(2, 1.0, returns="returns")), None, market, grow=True, rounds=1
    )
    ratio = 1.5**0.5
    assert float(policy.live().step({"returns": [1, 1]}).decision[1]) == pytest.approx(
        (ratio - 1) / (0.3 + 0.2 * ratio), abs=0.01
    )


def test_a_network_learns_a_no_trade_band_that_rivals_dynamic_programming():
    market = tg.GBM(1.0, 0.0, 0.3, steps=3)

    def cost(t, seen, held, position):
        return (position - seen.price.clamp(max=2)) ** 2 + 0.3 * (position - held).abs()

    problem = tg.Problem(minimize=tg.Mean(), allowed=tg.Band(0.0, 2.0, start=1.0), cashflow=cost)
    money = tg.Mean(lambda x, path: cost(0, path, torch.cat([torch.ones_like(x[:, :1]), x[:, :-1]], 1), x).sum(dim=1))
    table, network = (
        grown(each, None, market, rounds=1) for each in (problem, replace(problem, minimize=money, cashflow=None))
    )
    assert [policy.basis.parts[0].kind for policy, _ in (table, network)] == ["table-1", "network-1"]
    assert network[1].estimate == pytest.approx(table[1].estimate, rel=0.005)


def test_growth_keeps_rules_that_cannot_be_beaten_and_stops_by_itself():
    market, allowed = tg.GBM(1.0, 0.0, 0.3, steps=2), tg.Interval(lambda t, seen, _: (0.0, 1.0))
    problem = tg.Problem(maximize=tg.Mean(), allowed=allowed, cashflow=lambda t, seen, _, take: take * (seen.price - 1))
    family = tg.Family(lambda t, seen, _, level: seen.price > level, within=allowed, level=tg.Search([1.0, 1.5]))
    policy = tg.train(problem, family, market, grow="search", scenarios=1024)
    assert list(policy.weights.values()) == pytest.approx([1, 0]) and not policy.fit.warnings


def test_growth_with_nothing_to_grow_from_says_what_to_give():
    problem = tg.Problem(maximize=tg.Mean(lambda x, path: x.sum(dim=1)))
    with pytest.raises(tg.InputError, match=r"Search\(...\)"):
        tg.train(problem, tg.Rule(lambda t, seen, _: (1.0, None)), tg.GBM(1, 0, 0.1, steps=1), grow=True)


def test_candidates_that_share_a_name_are_simulated_apart():
    market, problem = tg.GBM(1, 0, 0.1, steps=1), tg.Problem(maximize=tg.Mean(lambda x, path: x.sum(dim=1)))
    fitter = Fitter(problem, market, training_settings(market, scenarios=16), Journal(None, {}, False))
    first, second = (tg.Basis(tg.Rule(lambda t, seen, _, x=x: (x, None), name="same")) for x in (1.0, 2.0))
    assert [float(fitter.sample("training", basis, []).kept.max()) for basis in (first, second)] == [1, 2]
