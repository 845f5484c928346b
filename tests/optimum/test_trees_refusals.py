"""What trees refuse, and how they say so."""

from dataclasses import replace

import cvxpy as cp
import pytest
import torch

import torchgal as tg
from torchgal.optimum.trees import check_foresight, check_tree, checks, foresight_bound, solver, tree_bound, tree_policy

MARKET = tg.GBM(1.0, 0.0, 0.2, 2)


def sale(
    limits=lambda t, seen, sold: (0.0, 1 - sold), advance=None, cash=lambda t, seen, sold, x: x * seen.price, **more
):
    return tg.Problem(maximize=tg.Mean(), allowed=tg.Interval(limits, advance), cashflow=cash, **more)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (tg.Problem(maximize=tg.Mean(lambda x, path: x.sum(dim=1))), "allowed=Interval"),
        (sale(limits=lambda t, seen, sold: (0.0, torch.where(sold > 0.5, 0.1, 1.0))), "upper limit is not concave"),
        (sale(limits=lambda t, seen, sold: (0.0, sold * torch.nan)), "NaN at date 0"),
        (sale(advance=lambda t, seen, sold, x: (sold + x).clamp(max=0.5)), "not affine"),
        (sale(cash=lambda t, seen, sold, x: x.square()), "cash flow at date 0 is not concave"),
        (sale(cash=lambda t, seen, sold, x: x - (x > 0.01).double()), "not concave"),
        (sale(cash=lambda t, seen, sold, x: x * torch.nan), "not finite"),
        (sale(cash=lambda t, seen, sold, x: torch.tensor(x.numpy())), r"tree\(t, seen, state, decision\)"),
        (sale(tree=lambda t, seen, sold, x: x), "tree must state the same money"),
        (sale(tree=lambda t, seen, sold, x: x.clamp(min=0)), "tree function failed at date 0"),
        (replace(sale(), maximize=tg.Mean(lambda x, path: x.sum(dim=1))), "cashflow must state the same money"),
    ],
)
def test_problems_that_cannot_be_stated(problem, words):
    for check in (check_tree, check_foresight):
        with pytest.raises(tg.InputError, match=words):
            check(problem, MARKET)


def test_a_tree_function_stands_in_for_cash_flows_that_torch_cannot_differentiate():
    opaque = sale(
        cash=lambda t, seen, sold, x: torch.tensor(x.numpy() ** 0.5) * seen.price,
        tree=lambda t, seen, sold, x: cp.multiply(seen.price, cp.sqrt(x)),
    )
    law = tg.Scenarios({"price": [[1.0, 2.0, 2.0]]}, exact=True)
    assert tree_bound(opaque, law).estimate == pytest.approx(3.0)
    derived = sale(cash=lambda t, seen, sold, x: x.sqrt() * seen.price)
    given, planes = (tree_bound(problem, MARKET, 2, trees=3).estimate for problem in (opaque, derived))
    assert given == pytest.approx(planes, rel=2e-3) and planes > given - 1e-5


@pytest.mark.parametrize("branching", [[5], [5, 5, 5], [5, 0], [2.5, 2], "55", True, -1, [[2], [2]]])
def test_wrong_branchings(branching):
    with pytest.raises(tg.InputError, match="branch"):
        check_tree(sale(), MARKET, branching)


@pytest.mark.parametrize(("steps", "branching", "size"), [(4, 100, "101,010,101 nodes"), (50, None, r"2.3e\+15 nodes")])
def test_trees_that_are_too_large(steps, branching, size):
    market = tg.GBM(1.0, 0.0, 0.2, steps)
    for call in (check_tree, tree_bound, tree_policy):
        with pytest.raises(tg.InputError, match=f"{size}.*fewer branches"):
            call(sale(), market, branching)
    with pytest.raises(tg.InputError, match=f'{size}.*by "dual", which suits'):
        tg.bound_optimum(sale(), market, "trees", branching=branching)


def test_bare_paths_have_no_tree():
    with pytest.raises(tg.InputError, match="needs a process"):
        tree_bound(sale(), tg.Scenarios({"price": torch.ones(4, 3)}))
    with pytest.raises(tg.InputError, match="at least 2 independent"):
        foresight_bound(sale(), tg.Scenarios({"price": torch.ones(1, 3)}))


def test_a_missing_cvxpy_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(checks, "find_spec", lambda name: None)
    with pytest.raises(tg.InputError, match="pip install cvxpy"):
        check_tree(sale(), MARKET)


def test_unbounded_and_infeasible_problems(monkeypatch):
    with pytest.raises(tg.InputError, match="unbounded"):
        tree_bound(sale(limits=lambda t, seen, sold: (0.0, torch.inf)), MARKET, 2, trees=2)
    greedy = sale(constraints=[tg.Constraint(tg.Mean(), at_least=9.0)])
    with pytest.raises(tg.InputError, match="no decisions on the tree"):
        tree_policy(greedy, MARKET, 2)
    monkeypatch.setattr("torchgal.optimum.trees.bound.SPARES", 1)
    assert any("could not be met" in note for note in tree_bound(greedy, MARKET, 2, trees=2).notes)


def test_a_failed_tree_is_not_dropped(monkeypatch):
    monkeypatch.setattr(solver, "ATTEMPTS", [{"max_iter": 1}])
    with pytest.raises(tg.InputError, match="could not solve a tree"):
        tree_bound(sale(), MARKET, 3, trees=5)


def test_trees_that_all_miss_a_rare_payoff_are_not_trusted():
    optimum = tree_bound(tg.problems.bermudan(MARKET, strike=0.2)[0], MARKET, 2, trees=30)
    assert not optimum.reliable and "not reliable" in optimum.notes[0]
