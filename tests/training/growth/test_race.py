"""An exact rule may end training on a small sample, but only as the optimum of that sample over the whole basis."""

from dataclasses import replace

import pytest
import torch

import torchgal as tg
from torchgal.training.solving.fitting import Fitter

GAS = tg.MeanReverting(20.0, 0.7, 4.0, steps=8, steps_per_year=52)


def contract(**terms):
    return tg.problems.swing(GAS, strike=20.0, first_date=1, max_rate=1.0, **terms)


def revenues(basis, count):
    decisions, path = tg.simulate(basis, GAS, scenarios=count)
    return (decisions * (path.price - 20.0)[:, None]).sum(dim=2).mean(dim=0)


def test_a_race_ends_at_the_optimum_of_its_sample_over_the_whole_basis():
    problem, basis = contract(min_total=3.0, max_total=5.0)
    policy = tg.train(problem, basis, GAS, grow=True)
    means = revenues(policy.basis, policy.fit.scenarios)
    assert policy.fit.scenarios < 2**15 and len(policy.basis) == len(basis) + 1
    assert policy.vector[-1] == 1 and policy.fit.objective == pytest.approx(float(means.max()), rel=1e-12)
    assert {"objective/validation", "growth/validation"} <= set(policy.fit.history)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cashflow": lambda t, seen, used, volume: volume * (seen.price - 19.0)}, "must state the same money"),
        ({"summary": lambda volume, path: volume.square().sum(dim=1)}, "not linear"),
        ({"maximize": tg.Mean(lambda total, path: total - total.mean())}, "depends on other scenarios"),
    ],
)
def test_a_rule_with_no_rival_still_has_its_problem_checked(change, words):
    problem, _ = contract(min_total=3.0, max_total=5.0)
    with pytest.raises(tg.InputError, match=words):
        tg.train(replace(problem, **change), None, GAS, grow=True)


def test_a_count_of_scenarios_that_the_user_gives_is_kept():
    problem, _ = contract(min_total=3.0, max_total=5.0)
    assert tg.train(problem, None, GAS, grow=True, scenarios=5000).fit.scenarios == 5000


def test_a_rival_that_beats_the_exact_rule_is_not_lost(monkeypatch):
    problem, _ = contract()
    best = tg.Rule(lambda t, seen, used: (seen.price > 20.0).double(), within=problem.allowed, name="best")
    monkeypatch.setattr("torchgal.basis.learned.TableRule.wish", lambda self, t, seen, state: 1.0 * (seen.price > 21))
    policy = tg.train(problem, best, GAS, grow=True, rounds=1)
    assert policy.weights["best"] == 1 and policy.fit.scenarios == 2**15


def test_a_run_that_is_stopped_in_a_race_resumes_to_the_same_policy(tmp_path, monkeypatch):
    problem, basis = contract(min_total=3.0, max_total=5.0)
    whole = tg.train(problem, basis.select([0, 50]), GAS, grow=True)

    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torchgal.training.recording.journal.SAVE_EVERY", 0.0)
        patch.setattr(Fitter, "fit", stop)
        tg.train(problem, basis.select([0, 50]), GAS, grow=True, run_dir=tmp_path)
    monkeypatch.setattr("torchgal.dynamic.TableValue.__init__", stop)  # the checkpoint holds the rule
    again = tg.train(problem, basis.select([0, 50]), GAS, grow=True, run_dir=tmp_path, resume=True)
    assert torch.equal(again.vector, whole.vector) and again.fit.objective == whole.fit.objective
