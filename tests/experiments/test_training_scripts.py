import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgal as tg
from experiments import fresh, own_loop
from experiments.benchmark import solvers


def test_a_loop_of_ones_own_reaches_the_constrained_optimum_and_resumes_exactly(tmp_path):
    weights = own_loop.train(tmp_path / "whole", 40)
    own_loop.train(tmp_path / "cut", 15)
    assert torch.equal(own_loop.train(tmp_path / "cut", 40), weights)

    utility = tg.Exponential(lambda volume, path: ((1 - path.price) * volume).sum(dim=1), risk_aversion=3.0)
    quota = tg.Constraint(tg.Mean(lambda volume, path: volume.sum(dim=1)), at_most=own_loop.QUOTA, name="quota")
    problem = tg.Problem(minimize=utility, constraints=[quota])
    exact = tg.train(problem, own_loop.BASIS, own_loop.MARKET, scenarios=own_loop.SCENARIOS, sampling="sobol").fit
    events = EventAccumulator(str(tmp_path / "cut")).Reload()
    last = {name: events.Scalars(name)[-1].value for name in ("objective", "volume", "multiplier", "lr")}
    assert [point.step for point in events.Scalars("objective")] == list(range(1, 41))
    assert last["objective"] == pytest.approx(exact.objective, rel=3e-3)
    assert last["volume"] == pytest.approx(own_loop.QUOTA, rel=1e-2) and last["lr"] == pytest.approx(0.95**40)
    assert last["multiplier"] == pytest.approx(exact.constraints["quota"].multiplier, rel=0.2)


def test_fresh_scenarios_beat_the_stored_sample_out_of_sample():
    _, gain = fresh.advantage(2**13, scenarios=256, sampling="plain")
    assert gain.bound > 0


def test_the_solvers_benchmark_gives_a_row_for_each_method():
    rows = list(solvers.rows("portfolio", 512, repeats=1))
    assert [row.split(" | ")[2] for row in rows] == ["full", "mirror", "sgd"] and not any(
        "never" in row for row in rows
    )
