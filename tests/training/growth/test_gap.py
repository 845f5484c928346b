import pytest

import torchgal as tg
from torchgal.scenarios import Stream, derive_seed, stream

MARKET = tg.GBM([1.0, 1.0], [0.02, 0.08], [0.02, 0.2], steps=2)
PROBLEM = tg.problems.portfolio(MARKET, tg.Power(risk_aversion=3, certainty_equivalent=True), cost=0.01)[0]
QUICK = {"grow": True, "scenarios": 512, "effort": 0.02}


def test_growth_stops_at_the_gap_and_says_so_everywhere(tmp_path, monkeypatch):
    drawn, take = [], Stream.take
    monkeypatch.setattr(Stream, "take", lambda self, *rows: drawn.append(self.seed) or take(self, *rows))
    policy = tg.train(PROBLEM, None, MARKET, gap=0.02, run_dir=tmp_path / "run", **QUICK)
    growth, in_training = policy.fit.growth, set(drawn)
    assert (growth.stopped, growth.rounds, growth.asked) == ("gap met", 1, 0.02) and 0 < growth.gap <= 0.02
    assert tg.load(tmp_path / "run", PROBLEM).fit.growth == growth and not policy.fit.warnings

    drawn.clear()
    result = tg.evaluate(policy, MARKET, scenarios=4096).with_optimum(tg.bound_optimum(PROBLEM, MARKET))
    probes = {0, derive_seed("subject"), derive_seed("statement")}  # these only check what the problem is
    assert result.relative_gap <= 0.02 and set(drawn) - probes and set(drawn) & in_training <= probes
    assert "Growth met the gap of 2%" in repr(result) and tg.Result.from_dict(result.to_dict()).growth == growth
    tg.write_report(policy, result, MARKET, tmp_path / "report.html")
    assert "Growth met the gap of 2%" in (tmp_path / "report.html").read_text()


def test_a_gap_out_of_reach_spends_the_budget_and_a_resumed_run_ends_alike(tmp_path, stopped_after):
    options = QUICK | {"gap": 1e-7, "rounds": 4}
    whole = tg.train(PROBLEM, None, MARKET, **options)
    assert (whole.fit.growth.stopped, whole.fit.growth.rounds) == ("budget spent", 4)
    assert "spent its budget of 4 rounds" in whole.fit.warnings[-1]
    assert tg.train(PROBLEM, None, MARKET, **QUICK).fit.growth.rounds < 4

    with stopped_after("growth 2/log"):
        tg.train(PROBLEM, None, MARKET, run_dir=tmp_path, **options)
    resumed = tg.train(PROBLEM, None, MARKET, run_dir=tmp_path, resume=True, **options)
    assert resumed.weights == whole.weights and resumed.fit.growth == whole.fit.growth


def test_a_gap_that_cannot_be_measured_is_not_called_met():
    problem = tg.Problem(maximize=tg.Mean(lambda x, path: (x * (path.price[..., 1] - 1)).sum(dim=1)))
    family = tg.Family(lambda t, seen, _, level: (seen.price[..., 1] > level, None), level=tg.Search([0.5, 1.5]))
    fit = tg.train(problem, family, MARKET, gap=0.5, **QUICK).fit
    assert fit.growth.stopped == "no gain" and fit.growth.gap is None
    assert "could not measure its gap" in fit.warnings[0] and "short of the gap of 50%" in fit.warnings[1]


def test_on_a_file_the_gap_is_that_to_perfect_foresight_on_its_validation_part():
    market = tg.GBM(38, 0.06, 0.3, steps=4, steps_per_year=4)
    paths = tg.Scenarios({"price": stream(market, 4000, 5).take(0, 4000).path.price}, steps_per_year=4)
    growth = tg.train(tg.problems.bermudan(market, strike=40)[0], None, paths, gap=0.01, rounds=1, **QUICK).fit.growth
    assert growth.stopped == "budget spent" and growth.gap > 0.2


def test_a_gap_needs_growth():
    with pytest.raises(tg.InputError, match="set grow"):
        tg.train(PROBLEM, tg.problems.portfolio(MARKET)[1], MARKET, gap=0.01)
