"""The default solver against CVXPY, and against problems whose answer is known."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from training.desk import RISKS, SETS, Desk, best

import torchgal as tg
from torchgal.training.solving import bundle
from torchgal.training.solving.model import CuttingModel

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def in_set(policy, weights):
    vector = policy.vector
    return (not weights.non_negative or vector.min() >= 0) and (not weights.sums_to_one or abs(vector.sum() - 1) < 1e-9)


@pytest.mark.parametrize(("kind", "name"), list(itertools.product(SETS, RISKS)))
def test_every_objective_on_every_set(kind, name):
    desk, weights, risk = Desk(1, impact=0.03, uneven=True), SETS[kind], RISKS[name]
    _, wealth, _, inside = desk.model(weights)
    policy = desk.train(tg.Problem(maximize=risk.of(desk.wealth), weights=weights))
    assert policy.fit.converged and in_set(policy, weights)
    assert policy.fit.objective == pytest.approx(best(desk.utility(risk, wealth), inside), rel=2e-6)
    assert policy.fit.objective == pytest.approx(desk.figure(risk, policy.vector), rel=1e-10)


def binding(desk, weights, risk, penalty=None):
    """Return the problem of the most exposure at a floor on risk, its floor, and CVXPY's parts."""
    w, wealth, exposure, inside = desk.model(weights)
    utility = desk.utility(risk, wealth)
    top = best(utility, inside)
    best(exposure, [*inside, cp.abs(w) <= 1, wealth >= 1.5])
    floor = top - 0.3 * (top - desk.figure(risk, w.value))
    constraint = tg.Constraint(risk.of(desk.wealth), at_least=floor, penalty=penalty, name="safe")
    problem = tg.Problem(maximize=tg.Mean(desk.exposure), constraints=[constraint], weights=weights)
    return problem, floor, exposure, utility, inside


@pytest.mark.parametrize(("kind", "name"), list(itertools.product(SETS, RISKS)))
def test_every_constraint_on_every_set_with_its_multiplier(kind, name):
    desk = Desk(1, impact=0.05, uneven=True)
    problem, floor, exposure, utility, inside = binding(desk, SETS[kind], RISKS[name])
    optimum = best(exposure, [*inside, condition := utility >= floor])
    policy = desk.train(problem)
    row = policy.fit.constraints["safe"]
    assert policy.fit.converged and in_set(policy, SETS[kind])
    assert policy.fit.objective == pytest.approx(optimum, rel=2e-5)
    assert row["level"] == pytest.approx(floor, rel=1e-6) and row["limit"] == floor
    assert row["multiplier"] == pytest.approx(float(condition.dual_value), rel=1e-2)


@pytest.mark.parametrize("name", ["entropic", "exponential", "cvar"])
@pytest.mark.parametrize("share", [0.7, 3.0])
def test_a_penalty_below_the_multiplier_is_paid_and_one_above_it_is_exact(name, share):
    desk = Desk(2, impact=0.05)
    _, floor, exposure, utility, inside = binding(desk, tg.Free(), RISKS[name])
    best(exposure, [*inside, condition := utility >= floor])
    price = share * float(condition.dual_value)
    fit = desk.train(binding(desk, tg.Free(), RISKS[name], price)[0]).fit
    excess = max(floor - fit.constraints["safe"]["level"], 0)
    optimum = best(exposure - price * cp.pos(floor - utility), inside)
    assert fit.objective - price * excess == pytest.approx(optimum, rel=1e-5)
    assert fit.constraints["safe"]["multiplier"] == pytest.approx(min(price, float(condition.dual_value)), rel=1e-2)
    assert any("beyond its limit" in warning for warning in fit.warnings) == (share < 1)


@pytest.mark.parametrize(
    ("theta", "twin"),
    [
        (lambda u: 4 * u.clamp(min=0).square().sum(), lambda u: 4 * cp.sum_squares(cp.pos(u))),
        (lambda u: 2 * u.max().clamp(min=0), lambda u: 2 * cp.pos(cp.max(u))),
    ],
)
def test_a_penalty_of_ones_own(theta, twin):
    desk = Desk(3, impact=0.05)
    _, wealth, exposure, inside = desk.model(tg.Affine())
    floors = {"cvar": 2.9, "entropic": 3.05}
    excesses = cp.hstack([floor - desk.utility(RISKS[name], wealth) for name, floor in floors.items()])
    constraints = [tg.Constraint(RISKS[name].of(desk.wealth), at_least=floor) for name, floor in floors.items()]
    problem = tg.Problem(maximize=tg.Mean(desk.exposure), constraints=constraints, penalty=theta, weights=tg.Affine())
    fit = desk.train(problem).fit
    left = torch.tensor([row["limit"] - row["level"] for row in fit.constraints.values()], dtype=torch.float64)
    assert fit.objective - float(theta(left)) == pytest.approx(best(exposure - twin(excesses), inside), rel=1e-5)


def test_multipliers_are_in_the_units_of_the_users_figures_and_zero_when_slack():
    desk, risk = Desk(4, impact=0.02), RISKS["exponential"]
    _, wealth, exposure, inside = desk.model(tg.Free())
    optimum = best(desk.utility(risk, wealth), [*inside, condition := exposure <= -0.5])
    constraints = [
        tg.Constraint(tg.Mean(desk.exposure), at_most=-0.5, name="short"),
        tg.Constraint(RISKS["cvar"].of(desk.wealth), at_least=0.0, name="solvent"),
    ]
    fit = desk.train(tg.Problem(maximize=risk.of(desk.wealth), constraints=constraints, weights=tg.Free())).fit
    assert fit.objective == pytest.approx(optimum, rel=1e-5)
    assert fit.constraints["short"]["multiplier"] == pytest.approx(float(condition.dual_value), rel=1e-2)
    assert fit.constraints["solvent"]["multiplier"] == 0


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("scenarios", [16, 60])
def test_piecewise_linear_problems_with_trading_costs(kind, scenarios):
    desk, risk = Desk(5, scenarios, strategies=4, fee=0.05, uneven=True), tg.CVaR(tail=0.25, weight=0.8)
    _, wealth, _, inside = desk.model(SETS[kind])
    problem = tg.Problem(maximize=risk.of(desk.wealth), weights=SETS[kind])
    fit = tg.train(problem, tg.Decisions(desk.positions), desk.scenarios(exact=True)).fit
    assert fit.converged and fit.objective == pytest.approx(best(desk.utility(risk, wealth), inside), rel=1e-6)


@pytest.mark.parametrize("kind", SETS)
def test_duplicate_and_collinear_strategies_change_nothing(kind):
    desk = Desk(6, fee=0.01)
    problem = tg.Problem(maximize=RISKS["entropic"].of(desk.wealth), weights=SETS[kind])
    alone = desk.train(problem).fit.objective
    own = desk.positions
    desk.positions = np.concatenate([own, own, own.mean(axis=1, keepdims=True)], axis=1)
    policy = desk.train(problem)
    assert policy.fit.converged and policy.fit.objective == pytest.approx(alone, rel=1e-6)
    assert policy.vector.abs().max() < 20


@pytest.mark.parametrize("kind", ["free", "cone"])
@pytest.mark.parametrize("powers", [[-6, 6, 0, 3, -3, 6], [6] * 6, [-8] * 6])
def test_the_scales_of_strategies_change_nothing(kind, powers):
    desk = Desk(7, impact=0.02)
    problem = tg.Problem(maximize=RISKS["entropic"].of(desk.wealth), weights=SETS[kind])
    alike = desk.train(problem).fit.objective
    desk.positions = desk.positions * 10.0 ** np.array(powers)[:, None]
    fit = desk.train(problem).fit
    assert fit.converged and fit.objective == pytest.approx(alike, rel=1e-7)


def test_a_giant_strategy_on_the_simplex_gets_its_tiny_weight():
    desk, risk = Desk(8, impact=0.02), RISKS["entropic"]
    desk.positions[:, 0] = 1.0
    desk.positions[:, 1:] *= 0.01
    w, wealth, _, _ = desk.model(tg.Free())
    optimum = best(desk.utility(risk, wealth), [w >= 0, w[0] / 1e6 + cp.sum(w[1:]) == 1])
    desk.positions[:, 0] *= 1e6
    policy = desk.train(tg.Problem(maximize=risk.of(desk.wealth)))
    assert policy.fit.objective == pytest.approx(optimum, rel=1e-6) and 0 < policy.vector[0] < 1e-5


def test_a_perfect_hedge_is_found_although_its_objective_vanishes():
    desk = Desk(9)
    wanted = torch.tensor([2.0, -1, 0, 0.5, 0, 3], dtype=torch.float64)
    claim = torch.from_numpy(desk.positions).movedim(1, -1) @ wanted
    problem = tg.Problem(minimize=tg.Mean(lambda held, path: (held - path.claim).square().sum(1)), weights=tg.Free())
    policy = tg.train(problem, tg.Decisions(desk.positions), tg.Scenarios({"claim": claim}))
    assert policy.fit.converged and policy.vector.tolist() == pytest.approx(wanted.tolist(), abs=1e-6)


def test_scenarios_of_probability_zero_do_not_count():
    desk, fewer = Desk(10), Desk(10)
    desk.prob = np.where(np.arange(80) < 60, 1 / 60, 0.0)
    desk.income[60:] = -50
    for name in ("returns", "income", "positions", "prob"):
        setattr(fewer, name, getattr(desk, name)[:60])
    for risk in (RISKS["power"], RISKS["log"], RISKS["cvar"], RISKS["entropic"]):
        problem = tg.Problem(maximize=risk.of(desk.wealth))
        assert desk.train(problem).fit.objective == pytest.approx(fewer.train(problem).fit.objective, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "full", "mirror", "sgd"])
def test_unbounded_and_unmeetable_problems_get_their_message(method):
    desk, options = Desk(11), {"method": method, "max_steps": 128}
    for kind in ("free", "cone", "affine"):
        with pytest.raises(tg.InputError, match='unbounded.*"given'):
            desk.train(tg.Problem(maximize=tg.Mean(desk.wealth), weights=SETS[kind]), **options)
    cheap = tg.Constraint(RISKS["cvar"].of(desk.wealth), at_least=2.0, penalty=0.01)
    with pytest.raises(tg.InputError, match="unbounded.*raise the penalty"):
        desk.train(tg.Problem(maximize=tg.Mean(desk.wealth), constraints=[cheap], weights=tg.Free()), **options)
    hard = tg.Constraint(RISKS["cvar"].of(desk.wealth), at_least=3.5, name="floor")
    with pytest.raises(
        tg.InputError, match=r'meets the constraint "floor": the nearest has 2\.\d+ against a limit of 3.5'
    ):
        desk.train(tg.Problem(maximize=tg.Mean(desk.wealth), constraints=[hard]), **options)


def test_ruin_under_every_strategy_is_refused():
    desk = Desk(12, cash=0.0)
    with pytest.raises(tg.InputError, match="utility of minus infinity"):
        desk.train(tg.Problem(maximize=RISKS["log"].of(desk.wealth)))


def test_a_solver_that_fails_or_runs_out_does_not_claim_convergence(monkeypatch):
    desk = Desk(13)
    problem, solve = tg.Problem(maximize=RISKS["cvar"].of(desk.wealth)), bundle.solve
    monkeypatch.setattr(bundle, "solve", lambda *arguments, **options: solve(*arguments, most=2, **options))
    fit = desk.train(problem).fit
    assert not fit.converged and "did not converge" in fit.warnings[0]
    monkeypatch.undo()
    for answer in (lambda region: None, lambda region: (np.zeros(len(region.chosen)), np.array([1e3]))):
        monkeypatch.setattr(CuttingModel, "minimise", lambda *arguments, answer=answer: answer(arguments[-1]))
        assert not desk.train(problem).fit.converged


def test_a_loss_that_is_not_convex_is_pointed_out():
    desk = Desk(14)
    fit = desk.train(tg.Problem(maximize=tg.Mean(lambda held, path: held.square().sum(dim=1)))).fit
    assert any("not convex" in warning for warning in fit.warnings)


def test_lemmas_2_1_and_2_2():
    """Minimise ψ(x) = E l |x − ξ| + λ max(E x − E ξ, 0). Its optimum is x = ξ, with ψ = 0."""
    random, price = np.random.default_rng(0), 0.7
    xi, slope = np.sort(random.normal(size=16)), random.uniform(0.5, 2, size=16)
    law = tg.Scenarios({"xi": xi[:, None], "slope": slope[:, None]}, exact=True)
    above = tg.Constraint(tg.Mean(lambda x, path: (x - path.xi)[:, 0]), at_most=0.0, penalty=price)
    distance = tg.Mean(lambda x, path: (path.slope * (x - path.xi).abs())[:, 0])
    problem = tg.Problem(minimize=distance, constraints=[above], weights=tg.Free())
    lipschitz = math.sqrt(np.mean(slope**2)) + 1 * price  # ‖l₀‖ + ‖l‖ lip θ, in L²

    def psi(x):
        return np.mean(slope * np.abs(x - xi)) + price * max(np.mean(x - xi), 0)

    errors, mixes = [], []
    for cells in (1, 2, 4, 8, 16):
        steps = np.eye(cells).repeat(16 // cells, axis=0)
        policy = tg.train(problem, tg.Decisions(steps[:, :, None]), law)
        mixes.append(steps @ policy.vector.numpy())
        errors.append(policy.fit.objective + price * max(policy.fit.constraints["constraint 1"]["level"], 0))
        gap = math.sqrt(np.mean((steps @ np.linalg.lstsq(steps, xi, rcond=None)[0] - xi) ** 2))
        assert errors[-1] == pytest.approx(psi(mixes[-1]), abs=1e-12)
        assert errors[-1] <= lipschitz * gap + 1e-7
    assert errors == sorted(errors, reverse=True)
    for one, other in itertools.combinations([*mixes, xi + 1], 2):
        assert abs(psi(one) - psi(other)) <= lipschitz * math.sqrt(np.mean((one - other) ** 2)) + 1e-12


def test_money_whose_square_overflows_is_refused():
    problem = tg.Problem(minimize=tg.Mean(lambda x, path: 1e200 * path.price[:, -1] * x[:, 0]))
    with pytest.raises(tg.InputError, match=r"square overflows.*larger units"):
        tg.train(problem, tg.Rule(lambda t, seen, state: (1.0, state)), tg.GBM(1.0, 0.0, 0.2, 2))
