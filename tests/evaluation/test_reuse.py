import numpy as np
import pytest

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
