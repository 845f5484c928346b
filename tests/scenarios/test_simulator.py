"""However a simulator uses its seed, its scenarios are fresh or it is refused."""

import numpy as np
import pytest
import torch

import torchgal as tg
from torchgal.scenarios import derive_seed, stream


def scrambled(seeds):
    """Stand in for one generator a scenario: a number that depends only on its seed."""
    mixed = seeds.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return {"x": (mixed >> np.uint64(11))[:, None] / 2.0**53 + np.zeros(2)}


def drawn(simulator, count, seed):
    return stream(simulator, count, seed).take(0, count).path.x[:, 0]


@pytest.mark.parametrize(
    "own", [lambda seed, i: seed + i, lambda seed, i: seed ^ i, lambda seed, i: (seed + i + 1) % 2**31]
)
def test_a_seed_for_each_scenario_gives_distinct_scenarios_in_all_blocks_and_streams(own):
    simulator = tg.Simulator(lambda count, seed: scrambled(own(seed, np.arange(count))))
    assert len(torch.cat([drawn(simulator, 20_000, seed) for seed in (0, 1)]).unique()) == 40_000


@pytest.mark.parametrize(
    "own",
    [
        lambda seed, i: seed + 2 * i,
        lambda seed, i: 100 * seed + i,
        lambda seed, i: (seed + i) % 2**16,
        lambda seed, i: seed % 1000 * 10**6 + i,
        lambda seed, i: seed % 7 * 10**6 + i,
        lambda seed, i: int(np.float32(seed)) * 10**6 + i,
        lambda seed, i: seed + 0 * i,
    ],
)
def test_seeds_that_overlap_or_are_cut_short_are_refused(own):
    with pytest.raises(tg.InputError, match="give the whole seed to one generator"):
        simulator = tg.Simulator(lambda count, seed: scrambled(own(seed, np.arange(count))))
        for seed in (0, 1):
            drawn(simulator, 20_000, seed)


@pytest.mark.parametrize(("dates", "chance"), [(1, 0.5), (2, 0.0005), (12, 0.5), (18, 0.5), (24, 0.5), (40, 0.05)])
def test_a_discrete_law_may_repeat_itself_and_keeps_its_seeds(dates, chance):
    def draw(count, seed):
        return {"x": np.random.default_rng(seed).random((count, dates)) < chance}

    scenarios = drawn(tg.Simulator(draw), 50_000, 3)
    assert scenarios[:4096].tolist() == draw(4096, derive_seed(3) % 2**32)["x"][:, 0].tolist()
