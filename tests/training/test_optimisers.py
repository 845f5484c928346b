"""The optimisers in a training loop of one's own."""

import copy
import io
import itertools

import pytest
import torch
from training.desk import RISKS, SETS, Desk

import torchgal as tg

DESK = Desk(0, impact=0.03)
POSITIONS, PATH = torch.from_numpy(DESK.positions), DESK.scenarios().take(0, 80).path
EVERY = list(itertools.product([tg.MirrorDescent, tg.ProjectedSGD], SETS))


def make(kind, name):
    layer = tg.WeightLayer(6, SETS[name])
    return layer, kind(layer.parameters(), weights=SETS[name])


def descend(layer, optimiser, steps, unit=1.0):
    for _ in range(steps):
        optimiser.zero_grad()
        (unit * torch.exp(-2 * DESK.wealth(layer(POSITIONS), PATH)).mean().log()).backward()
        optimiser.step()
    return optimiser.average()[0]


@pytest.mark.parametrize(("kind", "name"), EVERY)
def test_100_steps_a_restart_and_100_more_equal_200_and_come_near_the_optimum(kind, name):
    unbroken = descend(*make(kind, name), 200)
    layer, optimiser = make(kind, name)
    descend(layer, optimiser, 100)
    torch.save([layer.state_dict(), optimiser.state_dict()], file := io.BytesIO())
    layer, optimiser = make(kind, name)
    for part, state in zip((layer, optimiser), torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True):
        part.load_state_dict(state)
    assert torch.equal(descend(layer, optimiser, 100), unbroken)
    torch.testing.assert_close(SETS[name].project(unbroken), unbroken)
    optimum = DESK.train(tg.Problem(maximize=RISKS["entropic"].of(DESK.wealth), weights=SETS[name])).fit.objective
    assert DESK.figure(RISKS["entropic"], unbroken) == pytest.approx(optimum, rel=1e-2 if name == "free" else 1e-3)


@pytest.mark.parametrize(("kind", "name"), EVERY)
def test_steps_do_not_depend_on_the_unit_of_the_loss(kind, name):
    torch.testing.assert_close(descend(*make(kind, name), 20, unit=2.0**30), descend(*make(kind, name), 20))


def test_they_are_ordinary_torch_optimisers():
    layer, optimiser = make(tg.MirrorDescent, "cone")
    schedule, calls = torch.optim.lr_scheduler.StepLR(optimiser, 1, gamma=0.5), []
    optimiser.register_step_post_hook(lambda *_: calls.append("hook"))
    assert optimiser.step(lambda: layer.weight.sum().backward() or 7) == 7
    schedule.step()
    assert calls == ["hook"] and optimiser.param_groups[0]["lr"] == 0.5 and layer.weight.max() < 1 / 6
    assert copy.deepcopy(make(tg.MirrorDescent, "cone")[1]).weights == tg.NonNegative()


def test_mirror_descent_revives_a_weight_of_zero():
    weight = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    optimiser = tg.MirrorDescent([weight])
    for _ in range(60):
        weight.grad = torch.tensor([1.0, 0.0], dtype=torch.float64)
        optimiser.step()
    assert weight[1] > 0.99


def test_bad_input_is_refused():
    layer, optimiser = make(tg.ProjectedSGD, "simplex")
    layer.weight.grad = torch.full_like(layer.weight, torch.nan)
    with pytest.raises(tg.InputError, match="not finite"):
        optimiser.step()
    with pytest.raises(tg.InputError, match="one vector"):
        tg.ProjectedSGD([torch.zeros(2, 2)])
    with pytest.raises(tg.InputError, match="Simplex"):
        tg.ProjectedSGD(layer.parameters(), weights="simplex")
