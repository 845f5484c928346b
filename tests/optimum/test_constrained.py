"""Constraints of any measure, money and penalty are priced: each method holds, and closes most of the way to the optimum."""

import math
from dataclasses import dataclass, replace

import pytest
import torch
from optimum.constrained import draw_case

import torchgal as tg
from torchgal.dynamic import backward
from torchgal.dynamic.cuts import lattice, schedule
from torchgal.model import Risk
from torchgal.model.penalties import ignores_slack
from torchgal.optimum import densities, dual, foresight, limits, tails, tolls
from torchgal.optimum.cuts import bound as cuts
from torchgal.optimum.cuts import other_money, sampled
from torchgal.optimum.priced import price, search, smooth
from torchgal.optimum.priced.value import PricedValue
from torchgal.scenarios import generator

ROUNDING = 2e-3
"""A share of the way from the optimum to that without the constraint."""


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    settings = {
        search: {"LEVELS": 9, "LEVELS_AT_ONE_NODE": 17, "COARSE_LEVELS": 5, "TRIES": 4, "THRESHOLD_ROUNDS": 1}
        | {"MOST_POINTS": 64, "PILOT_PATHS": 64, "RANGE_PATHS": 32, "WIDENINGS": 1, "FLOOR_PATHS": 64},
        densities: {"NODES": 7},
        smooth: {"PILOT_PATHS": 16},
        tolls: {"MOST_FUTURES": 16, "MOST_STRESSED": 64},
        tails: {"MOST_DRAWS": 2**13},
        dual: {"LEVELS": 17, "MOST_PATHS": 128},
        backward: {"WIDE_PATHS": 256},
        sampled: {"WORK": 2**12, "CHUNK": 64, "PILOT": 8},
        schedule: {"WORK": 3e4, "CHEAP": 0},
        lattice: {"PATHS": 2**10},
        cuts: {"TANGENT_ROUNDS": 1},
        other_money: {"FITTED_PATHS": 128},
    }
    for module, numbers in settings.items():
        for name, number in numbers.items():
            monkeypatch.setattr(module, name, number)


def shares_left(case):
    """Return where the priced dual's estimate lies, and the same four standard errors further out."""
    found = price(case.problem, case.law.finite(), tolls.following(case.policy()), seed=0)
    losses = -found.relaxation.sample(128, 0)
    low = losses.mean() - losses.std() / math.sqrt(len(losses)) * torch.tensor([0.0, 4.0])
    assert not found.notes
    return [math.inf] * 2 if found.confined else [case.share_left(each) for each in found.measure.figure(low).tolist()]


def spoil(monkeypatch):
    """Make the guess senseless, and the multipliers three times what they should be."""
    terms, settle = PricedValue.terms, search._Lagrangian.settle_multipliers

    def senseless(self, t, variables):
        own, coefficients = terms(self, t, variables)
        return own + 0.02 * (40 * own).sin(), 0.8 * coefficients

    def overpriced(self):
        level = settle(self)
        self.multipliers = [3 * each + 0.1 for each in self.multipliers]
        return level

    monkeypatch.setattr(PricedValue, "terms", senseless)
    monkeypatch.setattr(search._Lagrangian, "settle_multipliers", overpriced)
    monkeypatch.setattr(search, "TRIES", 1)


@pytest.mark.parametrize(
    ("drawn", "smoothly"),
    [
        (("interval", "cvar", "cvar", "dated", "hard", 103), False),
        (("stop", "cvar", "sure power", "curved", "dear", 102), False),
        (("stop", "sure power", "entropic", "late", "own", 107), False),
        (("stop", "exponential", "power", "dated", "cheap", 111), False),
        (("stop", "mean", "cvar", "late", "own", 107), False),
        (("stop", "cvar", "mean", "dated", "cheap", 108), True),
        (("self_financing", "entropic", "mean", "curved", "hard", 3), False),
    ],
)
def test_the_dual_of_one_level(drawn, smoothly, monkeypatch):
    case = draw_case(*drawn)
    monkeypatch.setattr(search, "LARGEST", 0 if smoothly else math.inf)
    estimate, bound = shares_left(case)
    assert estimate < (0.9 if smoothly else 0.6) and bound > -ROUNDING
    spoil(monkeypatch)
    assert shares_left(case)[1] > -ROUNDING


@pytest.mark.parametrize(
    "drawn",
    [
        ("stop", "sure power", "sure power", "dated", "cheap", 3),
        ("stop", "exponential", "power", "dated", "dear", 8),
        ("stop", "mean", "mean", "late", "own", 107),
    ],
)
def test_an_exact_tree_has_the_optimum_with_its_penalty(drawn):
    case = draw_case(*drawn)
    found = tg.bound_optimum(case.problem, case.law.exact(), "trees")
    assert -ROUNDING < case.share_left(found.bound) < 0.05 and not found.notes


@pytest.mark.parametrize(
    "drawn",
    [
        ("linear", "cvar", "power", "own", "dear", 312),
        ("linear", "mean", "cvar", "dated", "hard", 309),
        ("linear", "cvar", "power", "late", "cheap", 301),
        ("linear", "mean", "cvar", "late", "hard", 301),
    ],
)
def test_cuts(drawn, monkeypatch):
    case = draw_case(*drawn)
    found = tg.bound_optimum(case.problem, case.law.finite(), "cuts")
    assert case.share_left(found.estimate) < 0.3 and case.share_left(found.bound + 2 * found.stderr) > -ROUNDING
    assert not any("leaves out" in note or "only the mean" in note for note in found.notes)


def test_cuts_hold_if_the_count_overstates_other_money(monkeypatch):
    case, fitted = draw_case("linear", "mean", "cvar", "dated", "dear", 309), other_money._Count._at

    def overstated(self, t, seen):
        slopes, fixed = fitted(self, t, seen)
        return 1.3 * slopes, fixed + 0.05

    monkeypatch.setattr(other_money._Count, "_at", overstated)
    found = tg.bound_optimum(case.problem, case.law.finite(), "cuts")
    assert case.share_left(found.bound + 2 * found.stderr) > -ROUNDING


@pytest.mark.parametrize(
    ("drawn", "on_a_grid"),
    [
        (("stop", "mean", "mean", "late", "hard", 203), True),
        (("stop", "entropic", "sure power", "dated", "cheap", 203), True),
        (("stop", "mean", "cvar", "late", "hard", 203), True),
        (("stop", "cvar", "cvar", "dated", "hard", 203), False),
    ],
)
def test_perfect_foresight(drawn, on_a_grid, monkeypatch):
    case = draw_case(*drawn, foresight=True)
    monkeypatch.setattr(foresight, "MOST_PROGRAMMED", 0 if on_a_grid else math.inf)
    found = tg.bound_optimum(case.problem, case.law.exact(), "dual")
    assert -ROUNDING < case.share_left(found.bound) < (0.01 if drawn[1] == drawn[2] else 0.6) and len(found.notes) == 1


def test_perfect_foresight_prices_a_limit_on_sampled_paths():
    """With one unit to take on average, it is best taken at both dates of the paths whose price ends high."""
    price = torch.tensor([[2.0, 1.0], [2.0, 3.0]]).repeat(400, 1) + torch.linspace(0, 0.01, 800)[:, None]
    takes = {"allowed": tg.Interval(lambda *_: (0.0, 1.0)), "cashflow": lambda t, seen, used, x: x * seen.price}
    cap = tg.Constraint(tg.Mean(lambda take, path: take.sum(dim=1)), at_most=1.0)
    found = tg.bound_optimum(tg.Problem(maximize=tg.Mean(), constraints=[cap], **takes), tg.Scenarios({"price": price}))
    assert 2.5 < found.bound < 2.6


def test_a_smooth_density_holds_where_late_tolls_are_not_averaged(monkeypatch):
    monkeypatch.setattr(search, "LARGEST", 0)
    monkeypatch.setattr(tolls, "MOST_FUTURES", 0)
    spoil(monkeypatch)
    assert shares_left(draw_case("stop", "cvar", "mean", "late", "hard", 108))[1] > -ROUNDING


def test_a_cash_account_in_a_constraint_is_not_taken_for_given():
    """The first cash of a self-financing position is free, so a limit on the last can always be met."""
    case = draw_case("self_financing", "entropic", "mean", "curved", "hard", 3)
    rich = tg.Constraint(tg.Mean(lambda decisions, path: decisions[:, -1, 0]), at_least=5.0, name="cash")
    found = price(replace(case.problem, constraints=[rich]), case.law.finite(), tolls.following(case.policy()), 0)
    assert found.relaxation is None and 'leaves out the constraint "cash"' in found.notes[0]


def test_the_cash_that_trades_use_is_priced_unless_it_pays_to_throw_some_away():
    """Holding 0 and then 2 shares is best. If only one can be paid for, 0.5 and then 1.5 lose 0.5."""
    market, allowed = (
        tg.Finite({"price": [1.0, 1.0]}, 1, probabilities=[0.5, 0.5], start=0),
        tg.SelfFinancing(0.1, -1, 3),
    )
    spent = tg.Mean(lambda decisions, path: decisions[:, 0, 0] - decisions[:, 1, 0])
    problem = tg.Problem(maximize=tg.Mean(), allowed=allowed, cashflow=lambda t, seen, _, x: -((x - 2 * t) ** 2))
    found = tg.bound_optimum(replace(problem, constraints=[tg.Constraint(spent, at_most=1.1)]), market)
    assert -0.5 <= found.bound < -0.35
    assert tg.bound_optimum(replace(problem, constraints=[tg.Constraint(spent, at_least=3.3)]), market).bound >= 0


ALL = {"allowed": tg.Interval(lambda *_: (0.0, 1.0), lambda *_: 0.0), "cashflow": lambda t, seen, _, x: x * seen.price}
CLAIMS = tg.Finite({"price": [1.0] * 3, "claim": [0, 1e4, 0]}, 2, probabilities=[0.4999, 2e-4, 0.4999], start=0)


@pytest.mark.parametrize("as_paths", [False, True])
def test_money_that_is_the_objectives_but_for_a_rare_claim_is_other_money(as_paths):
    """Taking everything earns 3, and the claim adds the 2 that meet the limit."""
    claim = torch.zeros(5000, 3).index_put((torch.tensor(3777), torch.tensor(2)), torch.tensor(1e4))
    source = tg.Scenarios({"price": 1 + 0 * claim, "claim": claim}, exact=True) if as_paths else CLAIMS
    insured = tg.Mean(lambda x, path: (x * path.price).sum(dim=1) + path.claim[:, -1])
    problem = tg.Problem(maximize=tg.Mean(), constraints=[tg.Constraint(insured, at_least=4.0, penalty=1.0)], **ALL)
    assert tg.bound_optimum(problem, source).bound >= 3 - 1e-9


@pytest.mark.parametrize(
    "money", [lambda x, path: x[:, 0] * path.claim[:, -1], lambda x, path: (x.sum(dim=1) - 2).clamp(min=0)]
)
def test_a_toll_that_looks_ahead_only_rarely_or_far_from_the_reference_is_not_taken_as_known(money):
    problem = tg.Problem(maximize=tg.Mean(), constraints=[tg.Constraint(tg.Mean(money), at_most=0.5)], **ALL)
    batches = backward.design_paths(CLAIMS, 0, 64, 1.0), tolls.stressed_paths(CLAIMS, 0)
    assert not limits.limits(problem, *((torch.zeros(3, 1, len(each)).double(), each) for each in batches))[0].known


@pytest.mark.parametrize("slopes", [(0.0, 20.0), (0.7, 3.2)])
@pytest.mark.parametrize("cell", [1e-9, 1.5])
def test_a_tails_weight_over_its_mean_is_a_density_that_the_measure_allows(slopes, cell):
    """The losses are normal, rounded to a ``cell``, so that a wide one gives ties."""
    market = tg.Process({"loss": 0.0}, lambda t, state, shock: {"loss": (shock / cell).round() * cell}, 1)
    losses = (torch.special.ndtri((torch.arange(10**5).double() + 0.5) / 10**5) / cell).round() * cell
    for seed in range(5):
        tail = tails.tail_of(slopes, 0.0, lambda batch: batch.values["loss"][1], market, 1, generator(seed))
        weights = tail.weight(losses)
        assert weights.mean() <= 1 and 0.6 * slopes[1] < weights.max() / weights.mean() <= slopes[1]


def test_a_penalty_that_rewards_slack_gets_no_tail():
    problem = tg.Problem(maximize=tg.Mean(), constraints=[tg.Constraint(tg.Mean(), at_least=1.0)] * 2, **ALL)
    assert ignores_slack(replace(problem, penalty=lambda excess: excess.clamp(min=0).sum() ** 2))
    assert not ignores_slack(replace(problem, penalty=lambda excess: excess.sum().clamp(min=0) ** 2))


def test_a_note_says_if_the_bound_without_the_constraints_is_taken(monkeypatch):
    case = draw_case("stop", "entropic", "mean", "dated", "hard", 108)
    spoil(monkeypatch)
    monkeypatch.setattr(dual, "_rough", lambda priced, seed: len(priced.prices))
    found = tg.bound_optimum(case.problem, case.law.finite())
    assert found.bound >= case.free - 1e-6 and found.notes == [dual.UNPRICED]


def test_many_dates_under_a_rare_tail_get_more_than_the_means_bound(monkeypatch):
    """Taking a unit at each date is best, and the total of normal prices has a known CVaR."""
    dates, tail = 20, 0.01
    market = tg.Process({"price": 5.0}, lambda t, state, shock: {"price": 5 + shock}, dates)
    monkeypatch.setattr(search, "LARGEST", 0)
    monkeypatch.setattr(search, "LARGEST_FIT", 0)
    found = tg.bound_optimum(tg.Problem(maximize=tg.CVaR(tail=tail, weight=0.5), **ALL), market)
    mean, premium = 5.0 * (dates + 1), 0.5 * 2.6652 * math.sqrt(dates)
    assert mean - premium < found.bound < mean - 0.6 * premium and not found.notes


@dataclass(frozen=True)
class Certainty(Risk):
    """Entropic risk at the aversion 1.5, as a user would write it: the least over a threshold of a mean."""

    shifts = True

    def threshold(self, loss, log_prob):
        return (1.5 * loss + log_prob).logsumexp(dim=-1, keepdim=True) / 1.5

    def term(self, loss, threshold, log_weight):
        return (1.5 * (loss - threshold)).expm1() / 1.5 * log_weight.exp()

    def link(self, mean, threshold):
        return threshold + mean


def test_cuts_take_a_curve_of_ones_own_whole():
    case = draw_case("linear", "entropic", "mean", "own", "hard", 312)
    found = tg.bound_optimum(replace(case.problem, maximize=Certainty(), constraints=[]), case.law.finite(), "cuts")
    assert case.free - 1e-6 < found.bound < case.free + 2e-3 and not found.notes
