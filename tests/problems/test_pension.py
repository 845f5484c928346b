import json
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchgal as tg
from torchgal.basis import simulate
from torchgal.cli import main
from torchgal.cli.arguments import parse
from torchgal.cli.job import prepare

ASSETS = ["equity", "cash", "bonds"]
MARKET = tg.GBM([1, 1, 1], [0.07, 0.02, 0.035], [0.17, 0.0, 0.06], 6, correlation=0.1, assets=ASSETS)


def file(count=200, seed=0):
    """Prices from the market, with payments and a final liability that follow a random index."""
    price = tg.scenarios.stream(MARKET, count, seed).take(0, count).path.price
    index = np.exp(np.random.default_rng(seed).normal(0.02, 0.02, (count, 7)).cumsum(axis=1))
    variables = {"price": price, "payments": 14 * index * (np.arange(7) > 0), "owed": 20 * index, "cpi": index}
    return tg.Scenarios(variables, assets=ASSETS)


def run(source, **terms):
    """Return the problem, and each strategy's decisions (scenarios, dates, 4) and surplus, by name."""
    problem, basis = tg.problems.pension(source, **{"wealth": 100} | terms)
    batch = tg.scenarios.stream(source, 50, 0).take(0, 50)
    decisions = simulate(basis, batch)
    surplus = -problem.losses(problem.reported, problem.keep(decisions, batch), batch, basis.names)
    return batch, *(dict(zip(basis.names, part, strict=True)) for part in (decisions.movedim(0, 2), surplus))


def test_a_fixed_mix_matches_a_plain_recursion_through_debt():
    batch, _, surplus = run(file(), wealth=80, liability="owed", debt_rate=0.08)
    path, wealth = batch.path, torch.full((50,), 80.0, dtype=torch.float64)
    for t in range(1, 7):
        growth = (path.price[:, t] / path.price[:, t - 1]) @ torch.tensor([0.6, 0, 0.4], dtype=torch.float64)
        wealth = wealth * growth.where(wealth > 0, 1.08) - path.payments[:, t]
    assert wealth.min() < -15 and wealth.max() > 0
    torch.testing.assert_close(surplus["fixed mix 60% equity, 40% bonds"], wealth - path.owed[:, -1])


def test_yearly_rates_compound_over_shorter_steps():
    market = tg.GBM(1, 0.0, 0.0, 4, 2)
    _, decisions, surplus = run(market, wealth=0, payments=1, indexation=0.21, debt_rate=0.44, liability=3)
    assert list(decisions) == ["buy and hold asset 1"]
    assert surplus["buy and hold asset 1"][0] == pytest.approx(-3 - sum(1.1**t * 1.2 ** (4 - t) for t in range(1, 5)))


def test_payments_may_be_a_list_times_an_index():
    batch, decisions, _ = run(file(), payments=[-10, 5, 0, 0, 0, 0, 0], index="CPI")
    cash, index = decisions["buy and hold cash"][..., 1], batch.path.cpi
    torch.testing.assert_close(cash[:, 1], (100 + 10 * index[:, 0]) * np.exp(0.02) - 5 * index[:, 1])


def test_each_family_does_what_its_name_says():
    batch, decisions, _ = run(MARKET, payments=5, liability=50)
    shares = {name: value[..., :3] / value[..., :3].sum(dim=-1, keepdim=True) for name, value in decisions.items()}
    price = batch.path.price
    torch.testing.assert_close(
        shares["buy and hold 33% equity, 33% cash, 33% bonds"], price / price.sum(dim=-1, keepdim=True)
    )
    assert shares["target date 100% to 30% in equity"][7, :6, 0].tolist() == pytest.approx(np.linspace(1, 0.3, 6))
    insured = decisions["CPPI 3x above 100% funding in equity"]
    for t in range(6):
        reserve = sum(5 * np.exp(-0.02 * ahead) for ahead in range(1, 7 - t)) + 50 * np.exp(-0.02 * (6 - t))
        wealth = insured[:, t].sum(dim=-1)
        torch.testing.assert_close(insured[:, t, 0], (3 * (wealth - reserve)).clamp(min=0).minimum(wealth))


def test_limits_costs_and_holdings_go_by_name():
    terms = {"wealth": {"bonds": 70, "Equity": 30}, "high": {"equity": 0.3}, "low": {"bonds": 0.25}}
    _, decisions, _ = run(file(), cost={"bonds": 0.1}, safe="bonds", **terms)
    held = torch.stack(list(decisions.values()))[..., :3]
    assert (held[..., 0] <= 0.3 * held.sum(dim=-1) + 1e-9).all() and (
        held[..., 2] >= 0.25 * held.sum(dim=-1) - 1e-9
    ).all()
    total = 93 / 0.975  # bonds are sold down to a quarter of the total, at a cost of a tenth
    assert decisions["fixed mix 75% cash, 25% bonds"][0, 0].tolist() == pytest.approx(
        [0, 0.75 * total, 0.25 * total, 0], abs=1e-9
    )


def test_training_with_a_shortfall_limit_matches_cvxpy():
    source, terms = file(), {"wealth": 100, "liability": "owed", "cost": 0.002, "tail": 0.1}
    problem, basis = tg.problems.pension(source, max_shortfall=22, **terms)
    batch = source.take(0, 200)
    surplus = -problem.losses(problem.reported, problem.keep(simulate(basis, batch), batch), batch, basis.names).numpy()
    weights, level = cp.Variable(len(basis), nonneg=True), cp.Variable()
    limit = level + cp.sum(cp.pos(-weights @ surplus - level)) / 20 <= 22
    best = cp.Problem(cp.Maximize(weights @ surplus.mean(axis=1)), [cp.sum(weights) == 1, limit]).solve("CLARABEL")
    policy = tg.train(problem, basis, source)
    assert limit.dual_value > 0.01 and policy.fit.objective == pytest.approx(best, abs=2e-3)
    assert policy.fit.constraints["shortfall"]["level"] == pytest.approx(22, abs=1e-3)


def test_a_searched_policy_has_readable_names_and_beats_the_benchmark_out_of_sample():
    terms = {"wealth": 100, "payments": 14, "high": {"equity": 0.7}, "benchmark": {"equity": 0.6, "bonds": 0.4}}
    problem, basis = tg.problems.pension(MARKET, tg.CVaR(tail=0.1, weight=0.3), **terms)
    for family in basis.parts:
        assert (
            family.ranges
            and family.at({key: value[-1:] for key, value in family.parameters.items()}).names == family.names[-1:]
        )
    policy = tg.train(problem, basis, MARKET, scenarios=512, grow="search", rounds=1)
    result = tg.evaluate(policy, MARKET, scenarios=4096, sampling="plain")
    assert result.baselines["benchmark"].gain.bound > 0 and result.max_violation < 1e-9
    today = policy.live().step({"price": [1, 1, 1]}, actual=[90, 10, 20, 0])
    torch.testing.assert_close(today.decision, 1.2 * today.planned)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"high": {"equities": 0.5}}, 'unknown asset in high "equities"; did you mean "equity"'),
        ({"high": [0.5, 1, 1]}, "a table by asset name"),
        ({"low": {"cash": 0.7, "bonds": 0.7}}, "add up to 1.4"),
        ({"low": {"cash": 0.1, "Cash": 0.2}}, "names an asset twice"),
        ({"payments": "payments"}, 'unknown variable "payments".*as a number'),
        ({"payments": [1, 2]}, "one number or 7"),
        ({"liability": "price"}, '"price" has 3'),
        ({"debt_rate": 5}, "0.05 for 5%"),
        ({"safe": "gold"}, "unknown safe asset"),
        ({"tail": 0.95}, "use tail = 0.05"),
        ({"benchmark": {"equity": 0.5}}, "sum to 1"),
        ({"wealth": -1}, "wealth must be at least 0"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.problems.pension(MARKET, **{"wealth": 100, "payments": 10} | terms)


def test_the_tutorial_runs_from_the_file_to_a_decision(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "pension.md").read_text(encoding="utf-8")

    def blocks(kind):
        return "".join(re.findall(f"```{kind}\n(.*?)```", page, re.DOTALL))

    monkeypatch.chdir(tmp_path)
    assert "10_000" in blocks("python")
    names = {}
    exec(blocks("python").replace("10_000", "400"), names)
    assert names["figures"].loc["policy", "estimate"] > 0 and names["holdings"].shape == (3 * 29, 4)
    Path("fund.toml").write_text(blocks("toml"))
    Path("seen.csv").write_text(blocks("csv"))
    commands = [line.split()[1:] for line in blocks("sh").splitlines()]
    assert [words[0] for words in commands] == [
        "inspect",
        "run",
        "report",
        "decide",
        "decide",
        "decide",
        "frontier",
        "run",
    ]
    for words in commands[:5]:
        assert not main(words)
    assert len(names["frontier"].points) == 3 and parse(commands[6]).over == "shortfall"
    assert prepare("fund.toml", parse(commands[7]).set).problem.sense == "min"
    assert json.loads(Path("runs/fund/result.json").read_text())["constraints"]["shortfall"]["bound"] <= 10
    assert "200 unseen scenarios" in capsys.readouterr().out and "equity" in Path("runs/fund/report.html").read_text(
        "utf-8"
    )
    assert not main([*commands[5], "--json"])
    today = json.loads(capsys.readouterr().out)
    after, before = today["decision"], today["actual_state"]
    costs = 0.002 * sum(abs(after[name] - before[name]) for name in ASSETS)
    assert today["date"] == 2 and sum(after.values()) + costs + 4.35 == pytest.approx(98)
    assert after["debt"] == 0 and after["equity"] <= 0.6 * sum(after.values()) + 1e-9
