"""The dual bound of a budget, against CVXPY on the whole tree of a small law: valid however poor the fit, and tight."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import torch
from optimum.small import RISKS, _best_figure
from optimum.spenders import draw_spender

import torchgal as tg
from torchgal.dynamic.wealth import curves, model, value
from torchgal.optimum.slopes import bound
from torchgal.scenarios.branching import Branches

STEPS, WEALTH = 3, 6.0
OUTCOMES = np.array(list(itertools.product(range(3), repeat=STEPS)))


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    for name, number in {"WORK": 0, "LARGEST_BATCH": 7, "CHUNK_BATCHES": 6, "SHADOW_STEPS": 2}.items():
        monkeypatch.setattr(bound, name, number)
    monkeypatch.setattr(bound, "FEWEST_BRANCHES", 64)
    monkeypatch.setattr("torchgal.optimum.averages.FEWEST_OPTIMA", 12)
    monkeypatch.setattr("torchgal.optimum.averages.MOST_SKEW", 1.0)


def draw_fund(risk, seed, terms=(), finite=True):
    """Return a fund of cash and a stock with the named ``terms``, its law, and its optimum."""
    draw = np.random.default_rng(seed)
    growth = np.column_stack([np.full(3, 1.01), draw.uniform([0.75, 1.0, 1.2], [0.9, 1.1, 1.4])])
    odds, options = draw.dirichlet([12, 12, 12]), {"high": [1.0, draw.uniform(0.6, 0.9)]}
    mass = odds[OUTCOMES].prod(axis=1)
    cost, due, most = (draw.uniform(0.005, 0.02) * ("costs" in terms), 0.4 * ("debt" in terms), 0.3 * ("paid" in terms))
    options |= {"payments": lambda t, seen: due, "debt_rate": 0.5} if due else {}
    options |= {"contributions": lambda t, seen: (0.0, most)} if most else {}
    options |= {"turnover": 0.05} if "turnover" in terms else {}
    budget = tg.Budget(2, WEALTH, returns="growth", cost=cost, **options)

    def net(decisions, date):
        return decisions[:, date, :2].sum(dim=-1) - (decisions[:, date, -1] if due else 0)

    def money(decisions, path):
        return net(decisions, -1) - (1.1 * decisions[..., 2].sum(dim=1) if most else 0)

    rules, nets, held, owed, paid_in = [], [], np.zeros((len(mass), 2)), 0, 0
    for t in range(STEPS + 1):
        node = np.arange(len(mass)) // 3 ** (STEPS - t)
        holdings, paid, debt = (cp.Variable((3**t, *shape), nonneg=True)[node] for shape in ([2], [], []))
        before = cp.multiply(held, growth[OUTCOMES[:, t - 1]])
        trade, income = holdings - before, WEALTH * (t == 0) - due
        rules += [cp.sum(trade + cost * cp.abs(trade), axis=1) + 1.5 * owed - debt <= income + paid, paid <= most]
        rules += [holdings[:, 1] <= options["high"][1] * cp.sum(holdings, axis=1), *([] if due else [debt == 0])]
        if "turnover" in terms:
            rules.append(cp.sum(cp.pos(trade), axis=1) <= 0.05 * cp.sum(before, axis=1) + max(income, 0) + paid)
        held, owed, paid_in = holdings, debt, paid_in + paid
        nets.append(cp.sum(holdings, axis=1) - debt)
    constraints, measure = [], RISKS[risk](draw).of(money)
    for date in (date for name, date in (("floor", STEPS), ("funding", 1)) if name in terms):
        edge, limit = cp.Variable(), _best_figure(tg.CVaR(tail=0.3), nets[date], mass, rules) - 0.1
        constraints.append(tg.Constraint(tg.CVaR(lambda each, path, t=date: net(each, t), tail=0.3), at_least=limit))
        rules = [*rules, edge - mass @ cp.pos(edge - nets[date]) / 0.3 >= limit]

    def step(t, state, shock):
        return {"growth": torch.tensor(growth)[torch.bucketize(shock.contiguous(), torch.tensor(odds).cumsum(0)[:-1])]}

    law = tg.Finite({"growth": growth}, STEPS, probabilities=odds)
    law = law if finite else tg.Process({"growth": [1.0, 1.0]}, step, STEPS, shocks="uniform")
    problem = tg.Problem(maximize=measure, constraints=constraints, allowed=budget)
    return problem, law, _best_figure(measure, nets[-1] - 1.1 * paid_in, mass, rules)


def spoil(monkeypatch, size=0.3):
    regress, random = curves.regress, torch.Generator().manual_seed(1)

    def spoiled(inputs, values):
        found = regress(inputs, values)
        return found * (1 + size * torch.randn(*found.shape[:2], 1, generator=random)) + size / 3

    monkeypatch.setattr(curves, "regress", spoiled)


def take_every_path(monkeypatch, law):
    """Make the picks go once through a law of three outcomes, so that the bound's estimate has no sampling error."""
    dates = itertools.cycle(range(law.draws))

    def pick(branches, random, share):
        rows = torch.arange(len(branches.probabilities))
        picked = rows // 3 ** next(dates) % 3
        return picked, 3 * branches.probabilities[rows, picked]

    monkeypatch.setattr(Branches, "pick", pick)
    for name, number in {"LARGEST_BATCH": 3 ** (law.draws - 1), "CHUNK_BATCHES": 3, "FEWEST_CHUNKS": 1}.items():
        monkeypatch.setattr(bound, name, number)
    monkeypatch.setattr("torchgal.optimum.averages.CONFIDENCE", 0.5)


def is_enclosed(found):
    return not any("enclosed" in note for note in found.notes)


def assert_holds(found, optimum):
    """A sampled bound may fail once in a hundred, but not by two more standard errors."""
    assert found.method == "dual" and optimum <= found.bound + 2 * found.stderr + 1e-5 * abs(optimum), found


CASES = [
    ("power", (), True),
    ("entropic", ("costs", "debt"), False),
    ("cvar", ("costs",), True),
    ("exponential", ("turnover", "paid"), True),
    ("mean", ("floor", "debt"), True),
    ("mean", ("funding",), False),
]


@pytest.mark.parametrize(("risk", "terms", "finite"), CASES)
def test_the_bound_holds_and_is_near(risk, terms, finite):
    problem, law, optimum = draw_fund(risk, seed=len(risk) + len(terms), terms=terms, finite=finite)
    found = tg.bound_optimum(problem, law, "dual")
    assert_holds(found, optimum)
    assert found.estimate == pytest.approx(optimum, rel=0.02) and not any("loose" in note for note in found.notes)


@pytest.mark.parametrize(
    ("risk", "terms"), [("power", ("costs", "paid")), ("cvar", ()), ("entropic", ("floor",)), ("mean", ("floor",))]
)
def test_it_holds_however_poor_the_fit(risk, terms, monkeypatch):
    spoil(monkeypatch)
    monkeypatch.setattr(model, "MOST_POINTS", 32)
    monkeypatch.setattr("torchgal.dynamic.wealth.search.TRIALS", 3)
    problem, law, optimum = draw_fund(risk, seed=3, terms=terms)
    take_every_path(monkeypatch, law)
    try:
        found = tg.bound_optimum(problem, law, "dual")
    except tg.InputError as error:  # a utility's range has an end, which a priced constraint can overshoot
        assert risk == "entropic" and "fits so poorly" in str(error)
        return
    assert not is_enclosed(found) or found.estimate > optimum + 1e-4 * abs(optimum)  # the fit was indeed poor


SPENDERS = [
    ("cvar", ("curved",)),
    ("entropic", ("costs",)),
    ("power", ("whole", "debt")),
    ("mean", ("curved", "bequest")),
]


@pytest.mark.parametrize(("risk", "terms"), SPENDERS)
def test_with_spending_it_is_near_the_optimum_and_far_from_the_mean_without_constraints(risk, terms):
    problem, law, optimum, neutral = draw_spender(risk, 2, terms, finite="costs" not in terms)
    found = tg.bound_optimum(problem, law, "dual")
    assert_holds(found, optimum)
    room = float(problem.reported.figure(torch.tensor(-neutral))) - optimum
    assert found.estimate - optimum < 0.1 * room and not found.notes


@pytest.mark.parametrize(
    ("risk", "terms"), [("cvar", ("curved",)), ("entropic", ("debt",)), ("power", ("curved", "total"))]
)
def test_with_spending_it_holds_however_poor_the_fit(risk, terms, monkeypatch):
    """Nothing is searched either, so the thresholds and prices are the first guesses."""
    spoil(monkeypatch, 0.05)
    monkeypatch.setattr("torchgal.dynamic.wealth.search.TRIALS", 0)
    monkeypatch.setattr("torchgal.dynamic.wealth.search.Search._search_price", lambda *_: None)
    for name, number in {"MOST_POINTS": 32, "CARRIED_NODES": 9}.items():
        monkeypatch.setattr(model, name, number)
    monkeypatch.setattr(bound, "EASINGS", 0)
    problem, law, optimum, _ = draw_spender(risk, 3, terms)
    take_every_path(monkeypatch, law)
    found = tg.bound_optimum(problem, law, "dual")
    assert is_enclosed(found) and found.estimate > optimum + 1e-4 * abs(optimum)


def test_the_least_capital_is_bounded_closely():
    growth = torch.tensor([[1.01, 0.8], [1.01, 1.1], [1.01, 1.35]], dtype=torch.float64)
    price = torch.cat([torch.ones(len(OUTCOMES), 1, 2), growth[OUTCOMES].cumprod(dim=1)], dim=1)

    def step(t, state, shock):
        return {"price": state["price"] * growth[(3 * shock).long().clamp(max=2)]}

    law = tg.Process({"price": [1.0, 1.0]}, step, STEPS, shocks="uniform")
    problem, _ = tg.problems.pension(law, tg.CVaR(tail=0.3, weight=0.3), wealth="least", payments=3.0, debt_rate=0.6)
    found = tg.bound_optimum(problem, law, "dual")
    optimum = tg.bound_optimum(problem, tg.Scenarios({"price": price}, exact=True), "trees").estimate
    assert found.reliable and 0.99 * optimum < found.bound <= optimum + 2 * found.stderr


def test_bare_paths_get_foresight_and_a_bound_under_a_fitted_model():
    market = tg.GBM([1.0, 1.0], [0.01, 0.07], [0.01, 0.2], steps=3)
    paths = tg.Scenarios({"price": tg.preview(market).path.price[:1000]})
    problem, rules = tg.problems.portfolio(paths, tg.Power(risk_aversion=3.0, certainty_equivalent=True))
    found, true = tg.bound_optimum(problem, paths, "auto"), tg.bound_optimum(problem, market, "dual")
    assert found.method == "perfect foresight" and found.estimate > 1.1 * true.estimate
    assert found.under_model.estimate == pytest.approx(true.estimate, rel=0.02)
    result = tg.evaluate(tg.train(problem, rules, market, scenarios=256), paths).with_optimum(found)
    assert result.gap == pytest.approx(found.bound - result.policy.bound)
    assert "optimum under a fitted model" in str(result) and "no gap rests on it" in " ".join(result.warnings)
    assert tg.Result.from_dict(result.to_dict()).optimum == found


def test_where_no_other_method_suits_auto_takes_perfect_foresight(monkeypatch):
    monkeypatch.setattr(value, "MOST_ASSETS", 1)
    monkeypatch.setattr("torchgal.optimum.trees.bound.SIMULATED_DECISIONS", 0)
    monkeypatch.setattr("torchgal.optimum.averages.FEWEST_SIMULATED", 80)
    market = tg.GBM([1.0, 1.0], [0.0, 0.05], [0.0, 0.1], steps=16, steps_per_year=16)
    found = tg.bound_optimum(tg.problems.portfolio(market)[0], market, "auto")
    shocks = torch.randn(10**5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    foreseen = float((0.045 / 16 + 0.025 * shocks).exp().clamp(min=1).mean()) ** 16
    assert found.method == "perfect foresight" and abs(found.estimate - foreseen) < 4 * found.stderr


def final_wealth(decisions, path):
    return decisions[:, -1].sum(dim=-1)


@pytest.mark.parametrize("finite", [True, False])
def test_a_rare_prize_that_the_fit_cannot_see_is_in_the_bound(finite, monkeypatch):
    """The fit reads the money from the last date. The stock earns 5% a date, and the prize is worth 0.3."""
    monkeypatch.setattr(bound, "LARGEST_BATCH", 3)
    monkeypatch.setattr(bound, "CHUNK_BATCHES", 15)
    outcomes = {"growth": torch.tensor([[1.0, 0.9], [1.0, 1.2], [1.0, 1.05]]), "prize": torch.tensor([0.0, 0.0, 300.0])}
    odds = torch.tensor([0.4995, 0.4995, 0.001], dtype=torch.float64)

    def step(t, state, shock):
        return {name: each[torch.bucketize(shock.contiguous(), odds.cumsum(0)[:-1])] for name, each in outcomes.items()}

    start = {name: each[0] for name, each in outcomes.items()}
    law = (
        tg.Finite(outcomes, 2, probabilities=odds, start=0) if finite else tg.Process(start, step, 2, shocks="uniform")
    )
    money = tg.Mean(lambda decisions, path: final_wealth(decisions, path) + path.prize[:, 1])
    found = tg.bound_optimum(tg.Problem(maximize=money, allowed=tg.Budget(2, 1.0, returns="growth")), law, "dual")
    assert found.estimate > 1.05**2 + 0.1 and (found.bound > 1.05**2 + 0.3 or not (finite or found.reliable))


@pytest.mark.parametrize("own", [False, True])
def test_a_penalty_on_a_utility_is_priced_and_not_overpriced(own):
    law = tg.Finite({"growth": [[1.01, 0.7], [1.01, 1.1], [1.01, 1.5]]}, 2, start=0)
    returns, held = np.array([[1.01, 0.7], [1.01, 1.1], [1.01, 1.5]]), cp.Variable((4, 2), nonneg=True)
    final = cp.vec(held[1:] @ returns.T, order="C")
    rules = [cp.sum(held[0]) <= 1, cp.sum(held[1:], axis=1) <= returns @ held[0]]
    log_mean = cp.log_sum_exp(-3 * final) - np.log(9)
    paid = 40 * cp.pos(cp.exp(log_mean) - 0.03) ** 2 if own else 0.8 * cp.pos(1.1 + log_mean / 3)
    optimum, free = cp.Problem(cp.Maximize(cp.mean(final) - paid), rules).solve("CLARABEL"), 1.1**2
    if own:
        unmet = tg.Constraint(tg.Exponential(final_wealth, risk_aversion=3.0), at_least=-0.03)
    else:
        unmet = tg.Constraint(tg.Entropic(final_wealth, risk_aversion=3.0), at_least=1.1, penalty=0.8)
    problem = tg.Problem(
        maximize=tg.Mean(final_wealth),
        constraints=[unmet],
        penalty=(lambda excess: 40 * excess.clamp(min=0).square().sum()) if own else None,
        allowed=tg.Budget(2, 1.0, returns="growth"),
    )
    found = tg.bound_optimum(problem, law, "dual")
    assert_holds(found, optimum)
    assert found.estimate < optimum + 0.3 * (free - optimum) and not found.notes


def test_a_cost_in_billions_is_bounded_on_a_chain_with_a_random_start():
    outcomes = {"growth": [[1.01, 0.8], [1.02, 1.1], [1.0, 1.4]], "due": [1e8, 2e8, 0.0]}
    law = tg.Finite(outcomes, 2, transition=[[0.5, 0.3, 0.2], [0.2, 0.5, 0.3], [0.3, 0.3, 0.4]])

    def loss(decisions, path):
        return 1e9 - decisions[:, -1, :2].sum(dim=-1) + decisions[:, -1, 2]

    budget = tg.Budget(2, 1e9, returns="growth", payments="due", debt_rate=0.6, cost=0.01)
    problem = tg.Problem(minimize=tg.CVaR(loss, tail=0.3, weight=0.2), allowed=budget)
    found, optimum = (tg.bound_optimum(problem, law, method) for method in ("dual", "trees"))
    assert found.reliable and 0.95 * optimum.estimate < found.bound <= optimum.estimate + 2 * found.stderr


THREE_RETURNS = np.array([[1.01, 0.8], [1.01, 1.1], [1.01, 1.45]])


def own_measure(function):
    @dataclass(frozen=True)
    class Own(tg.Risk):
        shifts = True

        def threshold(self, loss, log_prob):
            return tg.CVaR(tail=1 / 3).threshold(loss, log_prob)

        def term(self, loss, threshold, log_weight):
            return function(loss - threshold) * log_weight.exp()

        def link(self, mean, threshold):
            return threshold + mean

    return tg.Problem(maximize=Own(final_wealth), allowed=tg.Budget(2, 1.0, returns="growth"))


@pytest.mark.parametrize(
    "hinge", [lambda x: 2 * x.clamp(min=0) + 0.5 * x.clamp(max=0), lambda x: 2 * x.relu() - 0.5 * (-x).relu()]
)
def test_a_kink_on_which_autograd_gives_no_true_slope_is_bounded_exactly(hinge, monkeypatch):
    law, held = tg.Finite({"growth": THREE_RETURNS}, 2, start=0), cp.Variable((4, 2), nonneg=True)
    rules = [cp.sum(held[0]) <= 1, cp.sum(held[1:], axis=1) <= THREE_RETURNS @ held[0]]
    final = cp.vec(held[1:] @ THREE_RETURNS.T, order="C")
    optimum = _best_figure(tg.CVaR(tail=1 / 3, weight=0.5), final, np.full(9, 1 / 9), rules)
    take_every_path(monkeypatch, law)
    assert optimum - 1e-7 < tg.bound_optimum(own_measure(hinge), law, "dual").estimate < optimum + 1e-3


def test_a_measure_that_is_not_convex_is_refused(monkeypatch):
    monkeypatch.setattr("torchgal.dynamic.wealth.search.TRIALS", 0)
    with pytest.raises(tg.InputError, match="Own is not convex"):
        tg.bound_optimum(own_measure(lambda x: (8 * x).sigmoid()), tg.Finite({"growth": THREE_RETURNS}, 2), "dual")


def test_a_limit_on_all_spending_that_never_binds_costs_nothing(monkeypatch):
    def spent(decisions, path):
        return decisions[..., 2].sum(dim=1)

    law = tg.Finite({"growth": THREE_RETURNS}, 2, start=0)
    slack = tg.Constraint(tg.Entropic(spent, risk_aversion=1.0), at_least=0.5)
    budget = tg.Budget(2, 1.0, returns="growth", spend=True)
    take_every_path(monkeypatch, law)
    found = tg.bound_optimum(tg.Problem(maximize=tg.Mean(spent), constraints=[slack], allowed=budget), law, "dual")
    assert found.estimate == pytest.approx(THREE_RETURNS[:, 1].mean() ** 2, rel=1e-4)


def test_a_capital_far_below_the_most_allowed_is_bounded_closely_under_a_utility(monkeypatch):
    law, held = tg.Finite({"growth": THREE_RETURNS}, 2, start=0), cp.Variable((4, 2), nonneg=True)
    surplus = cp.vec(held[1:] @ THREE_RETURNS.T, order="C") - 0.4
    rules = [cp.sum(held[1:], axis=1) <= THREE_RETURNS @ held[0] - 0.4, cp.log_sum_exp(-5 * surplus) <= np.log(9)]
    optimum = cp.Problem(cp.Minimize(cp.sum(held[0]) + 0.4), rules).solve("CLARABEL")
    terms = {"payments": lambda t, seen: 0.4, "debt_rate": 0.7, "contributions": lambda t, seen: (0.0, 90.0 * (t == 0))}
    left = tg.Entropic(lambda each, path: each[:, -1, :2].sum(dim=-1) - each[:, -1, -1], risk_aversion=5.0)
    problem = tg.Problem(
        minimize=tg.Mean(lambda each, path: each[:, 0, 2]),
        constraints=[tg.Constraint(left, at_least=0.0)],
        allowed=tg.Budget(2, 0.0, returns="growth", **terms),
    )
    take_every_path(monkeypatch, law)
    assert 0.99 * optimum < tg.bound_optimum(problem, law, "dual").estimate < optimum + 1e-7
