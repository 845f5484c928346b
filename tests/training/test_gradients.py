"""Training gets true derivatives from awkward money, and in any of torch's modes."""

import pytest
import torch
from training import seller
from training.desk import RISKS, Desk

import torchgal as tg
from torchgal.networks import Adam

MARKET = tg.GBM(1.05, 0.1, 0.3, 4, 4)
BASIS = tg.Family(lambda t, seen, state, level: ((seen.price > level).double(), None), level=[0.5, 0.9, 1.0, 1.1, 5.0])


def branches(take, gain):
    return torch.where(gain > 0, (1e-3 + take * gain.clamp(min=0)).sqrt(), 0.2 * take)


AWKWARD = {
    "a branch not taken": (lambda take, gain: torch.where(gain > 0, (1e-3 + take * gain).sqrt(), 0.2 * take), branches),
    "a root of a square": (
        lambda take, gain: take * (gain + 0.3) - 0.1 * (take * gain.clamp(min=0)).square().sqrt(),
        lambda take, gain: take * (gain + 0.3) - 0.1 * take * gain.clamp(min=0),
    ),
    "a root of zero": (
        lambda take, gain: (take * gain.clamp(min=0)).sqrt(),
        lambda take, gain: (take + 1e-14).sqrt() * gain.clamp(min=0).sqrt(),
    ),
}


def fit(earned, method, seen=lambda take: take):
    def money(take, path):
        return (earned(seen(take), path.price - 1) - 0.3 * seen(take) ** 2).sum(dim=1)

    problem = tg.Problem(maximize=tg.Mean(money))
    return tg.train(problem, BASIS, MARKET, scenarios=256, sampling="sobol", method=method, max_steps=256).fit


@pytest.mark.parametrize("method", ["full", "mirror"])
@pytest.mark.parametrize("name", AWKWARD)
def test_money_whose_autograd_fails_has_the_optimum_of_its_harmless_twin(name, method):
    awkward, twin = AWKWARD[name]
    found, tolerance = fit(awkward, method), 1e-6 if method == "full" else 1e-4
    assert found.converged and found.objective == pytest.approx(fit(twin, "full").objective, rel=tolerance)


def test_money_that_autograd_cannot_follow_is_differenced():
    found = fit(branches, "full", torch.detach)
    assert found.converged and found.objective == pytest.approx(fit(branches, "full").objective, rel=1e-6)


def test_money_without_any_derivative_is_refused():
    with pytest.raises(tg.InputError, match="no finite derivative"):
        fit(lambda take, gain: take * gain + (-(take - take.round()).square()).sqrt(), "full")


def test_a_penalty_with_a_branch_not_taken():
    desk = Desk(3, impact=0.05)
    floor = tg.Constraint(RISKS["entropic"].of(desk.wealth), at_least=3.05)
    awkward, twin = (
        desk.train(
            tg.Problem(maximize=tg.Mean(desk.exposure), constraints=[floor], penalty=theta, weights=tg.Free())
        ).fit
        for theta in (lambda u: torch.where(u > 0, 9 * u**1.5, 0.0).sum(), lambda u: 9 * (u.clamp(min=0) ** 1.5).sum())
    )
    assert awkward.converged and awkward.objective == pytest.approx(twin.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("mode", "inside"), [(torch.inference_mode, True), (torch.inference_mode, False), (torch.no_grad, True)]
)
def test_entry_points_give_the_same_in_any_mode(mode, inside, tmp_path):
    def make():
        scale, desk = torch.ones(1, dtype=torch.float64), Desk(0, impact=0.05)
        money = tg.Entropic(lambda sales, path: (scale * sales * (path.price - 0.9)).sum(dim=1), risk_aversion=2.0)
        problem = tg.Problem(
            maximize=money,
            allowed=seller.allowed(),
            cashflow=lambda t, seen, sold, sale: scale * sale * (seen.price - 0.9),
        )
        fixed = tg.Problem(maximize=RISKS["cvar"].of(desk.wealth)), tg.Decisions(desk.positions), desk.scenarios()
        return problem, seller.basis(), tg.GBM(1.0, 0.05, 0.4, 2), fixed

    def use(problem, basis, market, fixed, folder=None):
        policy = tg.train(problem, basis, market, scenarios=256, run_dir=folder)
        return [
            tg.evaluate(policy, market, scenarios=1024).policy.estimate,
            tg.train(*fixed).fit.objective,
            tg.bound_optimum(problem, market, method="trees", branching=[2, 2], trees=20).estimate,
            tg.simulate(basis, market, scenarios=64)[0].is_inference(),
        ]

    with mode():
        inputs = make()
        found = use(*inputs, tmp_path) if inside else None
    assert (found or use(*inputs, tmp_path)) == pytest.approx(use(*make()), rel=1e-9)


@pytest.mark.parametrize("method", ["full", "mirror"])
def test_money_that_hides_a_part_from_autograd_never_converges(method):
    found = fit(lambda take, gain: branches(take.detach(), gain), method)
    assert not found.converged and found.gap is None and "autograd cannot see all" in found.warnings[0]


def test_a_network_learns_through_a_branch_not_taken():
    weight = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(weight.weight)
    output = weight(torch.tensor([[4.0], [-1.0]]))
    assert Adam(weight).gradient(torch.where(output > 0, output.sqrt(), 3 * output).sum()).tolist() == [1.0 - 3.0]
