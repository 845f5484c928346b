import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg
from torchgal.scenarios import stream


def numbered(count, **options):
    return tg.Scenarios({"price": np.arange(count)[:, None] + np.zeros(3)}, **options)


@given(st.integers(2, 30), st.integers(1, 4), st.floats(0.01, 0.99), st.integers(0, 9))
def test_a_split_keeps_groups_and_relative_probabilities_and_loses_nothing(groups, group, share, seed):
    count = groups * group
    chances = np.arange(1, count + 1) / (count * (count + 1) / 2)
    parts = numbered(count, probabilities=chances, group=group).split(share, seed)
    assert sorted(torch.cat([part.rows for part in parts]).tolist()) == list(range(count))
    assert abs(len(parts[0]) - share * count) <= group and min(map(len, parts)) >= group
    assert not torch.isin(parts[0].marks(), parts[1].marks()).any()
    for part in parts:
        batch = part.take(0, len(part))
        assert (batch.path.price[:, 0] == part.rows).all()
        assert ((part.rows // group).reshape(-1, group).diff(dim=1) == 0).all()
        np.testing.assert_allclose(batch.log_weight.exp(), (part.rows + 1) / (part.rows + 1.0).mean(), rtol=1e-6)


def test_chunks_hold_whole_groups_and_an_exact_law_is_not_split():
    sizes = [len(batch) for batch in stream(numbered(78_000, group=3), 1, 0).chunks()]
    assert len(sizes) > 1 and sum(sizes) == 78_000 and not any(size % 3 for size in sizes)
    law = numbered(4, exact=True)
    assert law.split() == (law, law) and stream(law, 1, 0).origin == "exact"


def test_marks_follow_the_values_whatever_their_order_and_dtype():
    values = torch.rand(50, 4, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    marks = tg.Scenarios({"price": values}).marks()
    assert len(marks.unique()) == 50 and torch.equal(
        tg.Scenarios({"price": values.flip(0).float()}).marks().flip(0), marks
    )


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"price": [[1, 2], [3, np.nan]]}, {}, "nan at date 1 in scenario 1"),
        ({"price": [[1, 2], [3]]}, {}, "regular array"),
        ({"price": [1, 2]}, {}, r"must be \(scenarios, dates"),
        ({"price": np.ones((2, 3)), "due": np.ones((3, 2))}, {}, "same numbers of scenarios and dates"),
        ({"price": np.ones((3, 2))}, {"group": 2}, "whole groups of 2"),
        ({"price": np.ones((3, 2))}, {"probabilities": [1, 1, 1]}, "sum to 1"),
        ({"price": np.ones((3, 2, 2))}, {"assets": ["a", "a"]}, "2 different names"),
        ({"price": np.ones((3, 2, 2))}, {"assets": "ab"}, "2 different names"),
        ({"stock": np.ones((3, 2))}, {"assets": ["a"]}, "there is only"),
        ({"_price": np.ones((3, 2))}, {}, "rename"),
        (np.ones((3, 2)), {}, "must map variable names"),
    ],
)
def test_bad_scenarios_are_refused(variables, options, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Scenarios(variables, **options)


def test_a_simulator_gives_fresh_scenarios_in_each_block_and_for_each_seed():
    simulator = tg.Simulator(lambda count, seed: {"x": np.random.RandomState(seed).normal(size=(count, 2))})
    first, second = (stream(simulator, 10_000, seed).take(0, 10_000).path.x for seed in (2**62, 2**62 + 1))
    assert simulator.steps == 1 and len(torch.cat([first, second])[:, 0].unique()) == 20_000
    assert first.mean().abs() < 0.03 and first.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda count, seed: {"x": np.random.default_rng().random((count, 2))}, "different scenarios for one seed"),
        (lambda count, seed: {"x": np.random.default_rng(1).random((count, 2))}, "same scenarios for two seeds"),
        (
            lambda count, seed: {"x": np.random.default_rng(seed).random((2, count))},
            "asked for 64 scenarios and gave 2",
        ),
        (np.ones((3, 2)), "must be a function"),
    ],
)
def test_bad_simulators_are_refused(draw, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Simulator(draw)
