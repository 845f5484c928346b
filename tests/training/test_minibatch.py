"""Mini-batch training and its certificate, against CVXPY."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from training.desk import RISKS, SETS, Desk, best
from training.test_solver import binding, in_set

import torchgal as tg
from torchgal.model import Risk
from torchgal.scenarios import generator
from torchgal.training.sampling.strata import Strata
from torchgal.training.solving.lagrangian import AugmentedLagrangian

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

CVXPY_ERROR = 2e-6


def assert_certified(fit, optimum):
    """The run is within 1e-4 of the maximum, and no gap on its way was below the true one."""
    assert fit.converged and fit.objective == pytest.approx(optimum, rel=1e-4) and fit.gap <= 1e-4 * abs(optimum)
    objectives = dict(fit.history["objective/training"])
    for step, gap in fit.history["certificate/gap"]:
        assert optimum - objectives[step] <= gap + CVXPY_ERROR * abs(optimum)


@pytest.mark.parametrize(("kind", "method"), list(itertools.product(SETS, ["mirror", "sgd"])))
@pytest.mark.parametrize("name", ["exponential", "cvar"])
def test_a_binding_constraint_on_every_set(name, kind, method):
    desk = Desk(1, scenarios=200, impact=0.05, uneven=True)
    problem, floor, exposure, utility, inside = binding(desk, SETS[kind], RISKS[name])
    policy = desk.train(problem, method=method, batch_size=64)
    assert_certified(policy.fit, best(exposure, [*inside, utility >= floor]))
    assert in_set(policy, SETS[kind]) and policy.fit.constraints["safe"].level >= floor - 1e-4 * abs(floor)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.integers(0, 10**6),
    st.sampled_from(list(SETS)),
    st.sampled_from(list(RISKS)),
    st.sampled_from([0.0, 0.03]),
    st.sampled_from(["mirror", "sgd"]),
)
def test_any_objective_is_certified_truly(seed, kind, name, fee, method):
    desk, risk = Desk(seed, scenarios=120, fee=fee, impact=0.03, uneven=True), RISKS[name]
    _, wealth, _, inside = desk.model(SETS[kind])
    fit = desk.train(tg.Problem(maximize=risk.of(desk.wealth), weights=SETS[kind]), method=method, batch_size=32).fit
    assert_certified(fit, best(desk.utility(risk, wealth), inside))


@pytest.mark.parametrize("kind", ["free", "simplex"])
def test_a_linear_program_on_few_scenarios(kind):
    desk, risk = Desk(5, 16, strategies=4, fee=0.05, uneven=True), tg.CVaR(tail=0.25, weight=0.8)
    _, wealth, _, inside = desk.model(SETS[kind])
    fit = desk.train(tg.Problem(maximize=risk.of(desk.wealth), weights=SETS[kind]), method="mirror").fit
    assert_certified(fit, best(desk.utility(risk, wealth), inside))


def test_strategies_that_repeat_and_differ_in_scale_under_an_equality():
    desk, risk = Desk(7, impact=0.02), RISKS["entropic"]
    _, wealth, exposure, _ = desk.model(tg.Free())
    optimum = best(desk.utility(risk, wealth), [exposure == 0.3])
    desk.positions = np.tile(desk.positions, (1, 2, 1)) * 10.0 ** np.array([-6, 6, 0, 3] * 3)[:, None]
    both = [tg.Constraint(tg.Mean(desk.exposure), at_most=0.3), tg.Constraint(tg.Mean(desk.exposure), at_least=0.3)]
    problem = tg.Problem(maximize=risk.of(desk.wealth), constraints=both, weights=tg.Free())
    assert_certified(desk.train(problem, method="sgd", batch_size=32).fit, optimum)


def test_a_penalty_of_ones_own():
    desk = Desk(3, impact=0.05)
    _, wealth, exposure, inside = desk.model(tg.Affine())
    optimum = best(exposure - 4 * cp.square(cp.pos(3.05 - desk.utility(RISKS["entropic"], wealth))), inside)
    floor = tg.Constraint(RISKS["entropic"].of(desk.wealth), at_least=3.05, name="floor")
    problem = tg.Problem(
        maximize=tg.Mean(desk.exposure),
        constraints=[floor],
        penalty=lambda excess: 4 * excess.clamp(min=0).square().sum(),
        weights=tg.Affine(),
    )
    fit = desk.train(problem, method="mirror", batch_size=32).fit
    reached = fit.objective - 4 * max(3.05 - fit.constraints["floor"].level, 0) ** 2
    assert fit.converged and optimum - reached <= fit.gap + CVXPY_ERROR * optimum <= 1e-4 * optimum


@dataclass(frozen=True)
class WorstTenth(Risk):
    """CVaR from outside the package, with no slope and no curvature of its own."""

    def threshold(self, loss, log_prob):
        return RISKS["cvar"].threshold(loss, log_prob)

    def term(self, loss, threshold, log_weight):
        return 10 * (loss - threshold).clamp(min=0) * log_weight.exp()

    def link(self, mean, threshold):
        return threshold + mean


def test_a_risk_measure_of_ones_own_with_a_kink():
    desk = Desk(1, scenarios=305, impact=0.03)
    _, wealth, _, inside = desk.model(tg.Simplex())
    fit = desk.train(tg.Problem(maximize=WorstTenth(desk.wealth)), method="mirror", batch_size=64).fit
    assert_certified(fit, best(desk.utility(RISKS["cvar"], wealth), inside))


def test_a_perfect_hedge_is_certified_although_its_objective_vanishes():
    desk, wanted = Desk(9), torch.tensor([2.0, -1, 0, 0.5, 0, 3], dtype=torch.float64)
    claim = torch.from_numpy(desk.positions).movedim(1, -1) @ wanted
    problem = tg.Problem(minimize=tg.Mean(lambda held, path: (held - path.claim).square().sum(1)), weights=tg.Free())
    fit = tg.train(problem, tg.Decisions(desk.positions), tg.Scenarios({"claim": claim}), method="sgd").fit
    assert fit.converged and fit.objective <= fit.gap < 1e-9


def test_a_loss_that_is_not_convex_gets_no_certificate():
    problem = tg.Problem(maximize=tg.Mean(lambda held, path: held.square().sum(dim=1)))
    fit = Desk(14).train(problem, method="mirror", max_steps=64).fit
    assert fit.gap is None and not fit.converged and any("not convex" in warning for warning in fit.warnings)


def test_a_step_reads_only_its_batch():
    desk, sizes = Desk(2, scenarios=5000, impact=0.03), []

    def wealth(held, path):
        sizes.append(len(held))
        return desk.wealth(held, path)

    fit = desk.train(tg.Problem(maximize=RISKS["entropic"].of(wealth)), method="mirror", batch_size=50).fit
    batches, passes = sum(40 <= size <= 50 for size in sizes), sizes.count(5000)
    assert fit.converged and batches == fit.steps - 1 and passes < 12 + batches / 2


def test_batches_hold_the_scenarios_that_carry_the_risk_and_estimate_it_well():
    loss = torch.randn(10_000, generator=generator(0), dtype=torch.float64)
    log_prob = torch.rand(10_000, generator=generator(1), dtype=torch.float64).log_softmax(dim=0)
    for risk in (tg.Entropic(risk_aversion=4.0), tg.CVaR(tail=0.02)):
        threshold = risk.threshold(loss, log_prob)
        rows, log_weights = Strata(loss, log_prob, risk.slope(loss, threshold, log_prob), 128).draw(20, generator(2))
        key = loss.argmax() if isinstance(risk, tg.Entropic) else (loss == threshold).nonzero()[0, 0]
        assert rows.shape[1] <= 128 and (rows == key).any(dim=1).all()
        for row, log_weight in zip(rows, log_weights, strict=True):
            assert abs(risk.value(loss[row], log_weight) / risk.value(loss, log_prob) - 1) < 0.02


@pytest.mark.parametrize(("cap", "solution", "multiplier"), [(torch.inf, 1.0, 4.0), (1.0, 2.5, 1.0)])
def test_the_method_of_multipliers_on_a_parabola(cap, solution, multiplier):
    """Minimise (x − 3)² subject to x ≤ 1, or at a price of ``cap`` beyond it."""
    lagrangian = AugmentedLagrangian(torch.zeros(1), torch.tensor([8.0]), torch.tensor([cap]))
    grid = torch.linspace(0, 3, 301)
    for _ in range(8):
        x = min(grid, key=lambda x: lagrangian.value((x - 3) ** 2, x[None] - 1))
        lagrangian.update(x[None] - 1)
    assert x == pytest.approx(solution, abs=0.01) and lagrangian.multipliers == pytest.approx(multiplier, abs=0.1)


def test_a_degenerate_linear_program_is_certified():
    """Twelve strategies span six dimensions, and the tangent planes all but repeat each other."""
    desk, tail, risk = Desk(106, 150, strategies=12, cash=0.0), tg.CVaR(tail=0.03), tg.CVaR(tail=0.5, weight=0.3)
    _, wealth, exposure, inside = desk.model(tg.Affine())
    limits = [
        tg.Constraint(tail.of(desk.wealth), at_least=-0.2445),
        tg.Constraint(tg.Mean(desk.exposure), at_most=0.76),
    ]
    problem = tg.Problem(maximize=risk.of(desk.wealth), constraints=limits, weights=tg.Affine())
    conditions = [*inside, desk.utility(tail, wealth) >= -0.2445, exposure <= 0.76]
    optimum = cp.Problem(cp.Maximize(desk.utility(risk, wealth)), conditions).solve(solver="SCIPY")
    assert_certified(desk.train(problem, method="sgd", max_steps=600).fit, optimum)
