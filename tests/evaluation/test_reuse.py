import numpy as np
import pytest
import torch

import torchgal as tg
from torchgal.evaluation.reuse import reused


def coin_walks(count, dates, seed, up=0.5):
    return (np.random.default_rng(seed).random((count, dates)) < up).cumsum(axis=1)


def shared(earlier, later):
    return reused(tg.Scenarios({"z": earlier}).marks(), tg.Scenarios({"z": later}))


@pytest.mark.parametrize(("first", "second"), [(1000, 1000), (100, 20_000), (20_000, 50)])
@pytest.mark.parametrize(("dates", "up"), [(1, 0.5), (2, 0.001), (8, 0.5), (14, 0.5), (20, 0.5), (30, 0.1)])
def test_independent_samples_of_a_discrete_law_are_not_refused(first, second, dates, up):
    for seed in range(6):
        assert not shared(coin_walks(first, dates, seed, up), coin_walks(second, dates, seed + 100, up))


def test_chance_ties_in_float32_are_not_refused():
    prices = 100 + np.random.default_rng(0).standard_normal((2, 20_000, 1))
    assert np.isin(*prices.astype(np.float32)).any() and not shared(*prices)


def test_one_leaked_path_of_a_continuous_law_is_found():
    paths = np.random.default_rng(0).standard_normal((2000, 12)).cumsum(axis=1).round(2)
    assert shared(paths[:1001], paths[1000:]) == 1


def test_a_reused_sample_of_a_discrete_law_is_found():
    few, many = coin_walks(500, 2, 0), coin_walks(500, 12, 0)
    assert shared(few, few) == 500
    assert shared(many, many[::-2]) == 250


def found(earlier, later):
    earlier = tg.Scenarios(earlier)
    return reused(earlier.marks(), tg.Scenarios(later), earlier.take(0, 64))


A, B, C = np.random.default_rng(0).lognormal(0, 0.3, (3, 600, 5))


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ({"a": A}, {"a": A, "b": B}),
        ({"a": A[:400]}, {"extra": B[300:], "a": A[300:]}),
        ({"a": A, "b": B}, {"a": A}),
        ({"a": A, "b": B}, {"a": A[::-1], "b": C}),
        ({"a": A, "b": B}, {"a": B, "b": A}),
        ({"a": np.stack([A, B], axis=2)}, {"a": np.stack([B, A], axis=2)[::2]}),
        ({"a": A}, {"a": A.astype(np.float16)}),
        ({"a": A}, {"a": torch.tensor(A).bfloat16()}),
        ({"a": A}, {"a": A.round(3)}),
        ({"a": A}, {"b": A[51:]}),  # A fifth of the first 64.
    ],
)
def test_scenarios_are_known_in_another_guise(earlier, later):
    assert found(earlier, later)


@pytest.mark.parametrize("count", [30, 1000])
@pytest.mark.parametrize("dates", [1, 2, 6, 12])
def test_independent_samples_have_no_near_copies(count, dates):
    def sample(seed):
        normal = np.random.default_rng(seed).normal(size=(count, dates))
        return {"a": 100 + normal, "coarse": normal.round(), "walk": coin_walks(count, dates, seed), "same": 0 * normal}

    assert not any(found(sample(seed), sample(seed + 100)) for seed in range(5))


def test_evaluation_refuses_training_scenarios_beside_another_variable():
    training = tg.Scenarios({"price": A})
    policy = tg.train(*tg.problems.swing(training, strike=1.0, max_rate=1.0, max_total=1.5), training)
    with pytest.raises(tg.InputError, match="600 of these 600 scenarios trained the policy"):
        tg.evaluate(policy, tg.Scenarios({"price": A, "volume": B}))
    assert tg.evaluate(policy, tg.Scenarios({"price": C, "volume": B})).scenarios == 600
