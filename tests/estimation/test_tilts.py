import math

import pytest
import torch
from scipy.stats import norm

import torchgal as tg
from torchgal.estimation import Tilted
from torchgal.estimation.tilt import new_tilt
from torchgal.scenarios import generator, stream

WALK = tg.Process({"x": 0.0}, lambda t, state, shock: {"x": state["x"] + shock}, steps=4)
HOLD = tg.Rule(lambda t, seen, _: (1.0, None))


def wild_stream(process, count):
    plain = stream(process, count, 0)
    tilt = new_tilt(process, plain.take(0, 256), generator(1))
    tilt["last"] = 0.15 * torch.randn(tilt["last"].shape, generator=generator(2))
    return Tilted.like(plain, [tilt], count, 3, plain=0.1, stress=0.3)


@pytest.mark.parametrize("process", [WALK, tg.GBM([1.0, 1.0], 0.0, 0.2, steps=3, correlation=0.5)])
def test_weights_undo_any_proposal(process):
    batch = wild_stream(process, 40000).take(0, 40000)
    weight, shocks = batch.log_weight.exp(), batch.shocks[..., 0]
    moments = [
        (weight, 1),
        (weight * shocks[0], 0),
        (weight * shocks[1] ** 2, 1),
        (weight * shocks.sum(0) ** 2, len(shocks)),
    ]
    for terms, mean in [*moments, *((control, 0) for control in batch.controls.T)]:
        assert terms.mean() == pytest.approx(mean, abs=4 * float(terms.std()) / 200)
    assert weight.max() <= 10 + 1e-9


def test_a_weighted_scenario_depends_on_its_index_alone():
    scenarios = wild_stream(WALK, 3000)
    whole, part = scenarios.take(0, 3000), scenarios.take(1000, 2100)
    assert torch.allclose(whole.values["x"][:, 1000:2100], part.values["x"], atol=1e-4)
    assert torch.allclose(whole.log_weight[1000:2100], part.log_weight, atol=1e-4)


@pytest.mark.parametrize(
    ("risk", "exact"),
    [
        (tg.Entropic(lambda x, path: x[:, -1] * path.x[:, -1], risk_aversion=3.0), 6.0),
        (tg.Mean(lambda x, path: x[:, -1] * (path.x[:, -1] > 10)), norm.sf(5)),
    ],
)
def test_tails_that_plain_scenarios_never_reach_are_found(risk, exact):
    policy = tg.train(tg.Problem(minimize=risk), HOLD, WALK, sampling="sobol", scenarios=64)
    found = tg.evaluate(policy, WALK, scenarios=8192).policy
    assert (
        found.reliable and found.estimate == pytest.approx(exact, abs=4 * found.stderr) and found.stderr < 0.05 * exact
    )
    assert not tg.evaluate(policy, WALK, scenarios=8192, sampling="plain").policy.reliable


def test_training_on_the_tails_finds_the_weights_that_plain_scenarios_miss():
    # Insuring a share of a rare disaster earns 2 and may cost 12; the best share has a closed form.
    def loss(x, path):
        return x[:, -1] * (12.0 * (path.x[:, -1] > 8.4) - 2)

    chance = norm.sf(4.2)
    best = math.log((1 - chance) / chance * 2 / 10) / 12
    basis = HOLD + tg.Rule(lambda t, seen, _: (0.0, None))
    problem = tg.Problem(minimize=tg.Entropic(loss, risk_aversion=1.0))
    assert tg.train(problem, basis, WALK, scenarios=4096, sampling="sobol").vector[0] == pytest.approx(1)
    assert tg.train(problem, basis, WALK, scenarios=4096).vector[0] == pytest.approx(best, abs=0.01)


def test_a_tilt_from_a_stored_checkpoint_gives_the_scenarios_that_it_gave():
    shapes = {"centre": (4, 1), "spread": (1,), "first": (14, 32), "second": (32, 32), "last": (32, 9)}
    shapes |= {"first_bias": (32,), "second_bias": (32,), "last_bias": (9,)}
    tilt = {name: 0.4 * torch.arange(1.0, 1 + math.prod(shape)).sin().reshape(shape) for name, shape in shapes.items()}
    weights = Tilted.like(stream(WALK, 4, 0), [tilt], 4, 3).take(0, 4).log_weight
    assert weights.tolist() == pytest.approx([0.872582, -11.268581, -4.491148, 0.645849], abs=1e-4)  # by version 0.1.0
