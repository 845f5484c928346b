"""The least capital, against closed forms."""

import math

import pytest
import torch
from scipy import stats

import torchgal as tg
from torchgal.cli.job import prepare

DRIFT, VOL, YEARS, TAIL = 0.06, 0.15, 4, 0.1
STOCK = tg.GBM(1.0, DRIFT, VOL, YEARS)
WORST = math.exp(DRIFT * YEARS) * stats.norm.cdf(stats.norm.ppf(TAIL) - VOL * math.sqrt(YEARS)) / TAIL
"""The stock's mean growth in the worst tail of scenarios."""


def least(source, risk, **terms):
    policy = tg.train(*tg.problems.pension(source, risk, wealth="least", **terms), source, scenarios=2048)
    return policy, tg.evaluate(policy, source)


@pytest.mark.parametrize("owed", [0.003, 7e8])
def test_one_lognormal_asset_under_cvar(owed):
    policy, result = least(STOCK, tg.CVaR(tail=TAIL), payments=0, liability=owed)
    assert result.constraints["acceptable"].holds and result.policy.reliable and result.max_violation < 1e-9
    assert owed / WORST < result.policy.bound < 1.01 * owed / WORST
    assert result.policy.estimate - result.margin_cost == pytest.approx(owed / WORST, rel=0.005)
    assert policy.live().step({"price": 1.0}).decision.tolist() == pytest.approx([result.policy.estimate] * 2 + [0])


@pytest.mark.parametrize("risk", [tg.Entropic, tg.Exponential])
def test_a_normal_liability_under_exponential_utility(risk):
    def step(t, state, shock):
        return {"price": 1.03 * state["price"], "claims": state["claims"] + 5 * shock}

    source = tg.Process({"price": 1.0, "claims": 100.0}, step, 2)
    result = least(source, risk(risk_aversion=0.1), payments=0, liability="claims")[1]
    truth = (100 + 0.1 * 50 / 2) / 1.03**2
    assert result.constraints["acceptable"].holds and truth < result.policy.bound < 1.002 * truth


def test_sure_payments_are_worth_their_present_value_if_risk_does_not_pay():
    market = tg.GBM([1.0, 1.0], [0.03, 0.03], [0.0, 0.2], 3, assets=["cash", "stock"])
    policy, result = least(market, None, payments=10, debt_rate=0.2)
    assert result.policy.bound == pytest.approx(sum(10 * math.exp(-0.03 * t) for t in (1, 2, 3)), rel=2e-3)
    assert policy.decisions(tg.preview(market, 4).path)[:, 0, 1].max() < 0.1


def test_limits_and_later_contributions_count():
    sure = tg.Scenarios({"price": torch.ones(1, 4)}, exact=True)
    terms = {"payments": 10, "max_contribution": 4, "debt_rate": 0.0}
    assert least(sure, None, max_shortfall=3, **terms)[1].policy.bound == pytest.approx(30 - 12 - 3)
    assert least(sure, tg.Mean(), contribution_cost=0.5, **terms)[1].policy.bound == pytest.approx(30 - 6)
    assert least(sure, None, min_funding={1: 1.2}, **terms)[1].policy.bound == pytest.approx(24 + 10 - 4)
    assert least(sure, None, payments=[0, -5, 1, 1])[1].policy.bound == pytest.approx(0, abs=1e-9)


def test_a_config_asks_for_it(tmp_path):
    (tmp_path / "fund.toml").write_text(
        f'problem = "pension"\n[process]\nkind = "gbm"\nstart = 1\ndrift = {DRIFT}\nvol = {VOL}\nsteps = {YEARS}\n'
        f'[terms]\nwealth = "least"\npayments = 0\nliability = 100\ntail = {TAIL}\n'
    )
    job = prepare(tmp_path / "fund.toml")
    job.train(run_dir=tmp_path / "run")
    result = job.evaluate(tg.load(tmp_path / "run", job.problem, prepare(tmp_path / "fund.toml").basis))
    assert result.constraints["acceptable"].holds and 100 / WORST < result.policy.bound < 101 / WORST


@pytest.mark.parametrize(
    ("source", "terms", "message"),
    [
        (STOCK, {"wealth": "lest"}, "least"),
        (STOCK, {"risk": tg.Power(risk_aversion=2)}, "power utility"),
        (STOCK, {"payments": 0}, "owes nothing"),
        (STOCK, {"benchmark": {"asset 1": 1}}, "given wealth"),
        (tg.Scenarios({"price": [[1.0, 1e-9], [1.0, 2.0]]}), {}, "no capital up to"),
        (tg.Scenarios({"price": [[1.0, 1.0], [2.0, 2.0]]}), {}, "share date 0"),
    ],
)
def test_what_has_no_least_capital_is_refused(source, terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.problems.pension(source, **{"wealth": "least", "payments": 1} | terms)
