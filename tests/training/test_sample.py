"""The simulated sample: its derivatives, its reuse, and its limits."""

import itertools
import shutil
from types import SimpleNamespace

import pytest
import torch
from training.desk import RISKS, SETS, Desk

import torchgal as tg
from torchgal.scenarios import stream
from torchgal.training import simulate
from torchgal.training.sampling import memory, tangent
from torchgal.training.sampling.sample import Sample
from torchgal.training.solving.static import Static

MARKET = tg.GBM(1.0, 0.05, 0.3, 3)


def sample_of(desk, problem, indices=None):
    basis = tg.Basis(tg.Decisions(desk.positions))
    return Sample(problem, basis.select(indices or range(len(basis))), stream(desk.scenarios(), 0, 0))


@pytest.mark.parametrize(("name", "impact"), list(itertools.product(RISKS, [0.0, 0.04])))
def test_the_subgradient_formula_and_the_hessian_match_autograd(name, impact, monkeypatch):
    monkeypatch.setattr(tangent, "BLOCK_NUMBERS", 1)
    desk, risk = Desk(0, strategies=11, fee=impact, impact=impact, uneven=True), RISKS[name]
    static = Static(sample_of(desk, tg.Problem(maximize=risk.of(desk.wealth))))
    assert static.sample.linear == [impact == 0]

    def value(weights):
        wealth = desk.wealth(torch.from_numpy(desk.positions).movedim(1, -1) @ weights, static.sample.batch.path)
        return risk.value(-wealth, torch.from_numpy(desk.prob).log())

    weights = torch.linspace(1, 3, 11, dtype=torch.float64).softmax(dim=0)
    point, along = static.at(weights, curved=True), torch.eye(11, dtype=torch.float64) - 1 / 11
    torch.testing.assert_close(point.gradients[0] @ along, torch.func.grad(value)(weights) @ along)
    if name in ("mean", "entropic"):
        hessian = static.curvature(point, weights.new_ones(1), torch.arange(11))[0]
        wanted = torch.func.jacrev(torch.func.grad(value))(weights)
        torch.testing.assert_close(along @ hessian @ along, along @ wanted @ along)


@pytest.mark.parametrize(("old", "new"), [([0, 2], [4, 5]), ([0, 1], []), ([1, 3], []), ([], [4])])
def test_a_rebased_sample_equals_a_fresh_one(old, new):
    desk = Desk(1, fee=0.02)
    problem = tg.Problem(maximize=RISKS["cvar"].of(desk.wealth), quote=tg.Mean(desk.exposure))
    before, fresh = sample_of(desk, problem, [0, 1, 2, 3]), sample_of(desk, problem, old + new)
    before.single_values()
    after = before.rebased(fresh.basis, old)
    assert after.linear == fresh.linear and torch.equal(after.kept, fresh.kept)
    torch.testing.assert_close(after.alone, fresh.alone)
    torch.testing.assert_close(after.single_values(), fresh.single_values())


def test_few_active_strategies_are_mixed_as_many_are():
    columns, weights = torch.randn(40, 2000, 2, dtype=torch.float64), torch.zeros(40, dtype=torch.float64)
    weights[[3, 17]] = torch.tensor([2.0, -0.5], dtype=torch.float64)
    torch.testing.assert_close(tangent.combine(weights, columns), 2 * columns[3] - 0.5 * columns[17])


def test_a_memory_mapped_sample_gives_the_same_weights(monkeypatch):
    desk, mapped, original = Desk(2, strategies=30, fee=0.01), [], memory.np.memmap
    problem = tg.Problem(maximize=RISKS["entropic"].of(desk.wealth), weights=SETS["cone"])
    in_memory = desk.train(problem).vector
    monkeypatch.setattr(memory, "memory_budget", lambda: 30_000)
    monkeypatch.setattr(memory, "TRIFLING", 0)
    monkeypatch.setattr(memory.np, "memmap", lambda *a, **options: mapped.append(options) or original(*a, **options))
    torch.testing.assert_close(desk.train(problem).vector, in_memory)
    assert mapped[0]["shape"] == (30, 80, 3)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(tg.InputError, match="temporary folder"):
        desk.train(problem)


def above(t, seen, state, level):
    return (seen.price > level).double(), None


def test_a_size_that_cannot_fit_is_refused_before_allocating():
    basis, problem = tg.Family(above, level=[0.9, 1.1]), tg.Problem(maximize=tg.Mean(lambda x, path: x.sum(dim=1)))
    with pytest.raises(tg.InputError, match=r"1,000,000,000,000 scenarios of 2 strategies would take [\d,.]+ GiB"):
        tg.train(problem, basis, MARKET, scenarios=10**12)
    with pytest.raises(tg.InputError, match="would take"):
        simulate(basis, MARKET, scenarios=10**12)


def test_simulate_gives_the_tensor_on_which_train_works():
    levels = torch.linspace(0.7, 1.3, 5, dtype=torch.float64)
    decisions, path = simulate(tg.Family(above, level=levels), MARKET, scenarios=300, seed=4)
    assert torch.equal(decisions, (path.price[:, None] > levels[:, None]).double())

    def revenue(take, path):
        return (take * (path.price - 1)).sum(dim=1)

    problem = tg.Problem(maximize=tg.Mean(revenue))
    policy = tg.train(problem, tg.Family(above, level=levels), MARKET, scenarios=300, seed=4, sampling="sobol")
    mean = path.probability @ revenue(decisions.movedim(1, -1) @ policy.vector, path)
    assert float(mean) == pytest.approx(policy.fit.objective, rel=1e-12)


def test_simulate_keeps_probabilities_and_several_decisions_a_date():
    law = tg.Scenarios({"price": [[1.0, 2.0], [1.0, 3.0]]}, [0.25, 0.75])
    decisions, path = simulate(tg.Rule(lambda t, seen, state: ((seen.price, -seen.price), None)), law)
    assert decisions.tolist() == [[[[1, -1], [2, -2]]], [[[1, -1], [3, -3]]]]
    assert path.probability.tolist() == pytest.approx([0.25, 0.75])
