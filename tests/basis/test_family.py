import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg
from torchgal.basis import check_basis, simulate, simulate_mix
from torchgal.scenarios import stream

MARKET = tg.GBM(1.0, 0.0, 0.3, steps=4)
TWO = tg.GBM([1.0, 2.0], 0.0, 0.3, steps=3)


def batch(source=MARKET, count=20):
    return stream(source, count, 1).take(0, count)


def sell(t, seen, left, level):
    sale = torch.where(seen.price > level, left, 0.0)
    return sale, left - sale


def test_a_family_matches_a_loop_over_its_members_and_scenarios():
    levels, paths = [0.9, 1.1, 1.4], batch()
    decisions = simulate(tg.Basis(tg.Family(sell, state=1.0, level=levels)), paths)
    for k, level in enumerate(levels):
        for row, prices in enumerate(paths.path.price.tolist()):
            first = next((t for t, price in enumerate(prices) if price > level), None)
            assert decisions[:, k, row].tolist() == [float(t == first) for t in range(5)]


def test_a_rule_is_given_no_view_of_later_dates():
    sizes = []

    def spy(t, seen, state):
        sizes.append((seen.price._base is None, seen.price.untyped_storage().nbytes()))
        return 0.0, None

    simulate(tg.Basis(tg.Rule(spy)), batch())
    assert set(sizes) == {(True, 20 * 8)}


def test_a_rule_that_writes_to_what_it_sees_harms_nobody_else():
    paths = batch()
    before = paths.path.price.clone()
    vandal, copier = (
        tg.Rule(lambda t, seen, _: (seen.price.zero_(), None)),
        tg.Rule(lambda t, seen, _: (seen.price, None)),
    )
    assert torch.equal(simulate(vandal + copier, paths)[:, 1].T, before)


def test_hidden_variables_are_not_seen():
    process = tg.Process({"x": 0.0, "_secret": 0.0}, lambda t, s, z: {"x": s["_secret"], "_secret": z}, steps=2)
    with pytest.raises(tg.InputError, match='unknown variable "_secret"'):
        simulate(tg.Basis(tg.Rule(lambda t, seen, _: (seen["_secret"], None))), batch(process))


def test_vector_parameters_tuples_of_decisions_and_nested_states():
    def rule(t, seen, state, tilt, scale):
        value = (seen.price * tilt).sum(dim=-1)
        return (scale * value, state["count"]), {"count": state["count"] + 1}

    family, paths = tg.Family(rule, state={"count": 0}, tilt=np.eye(2), scale=3.0), batch(TWO)
    decisions = simulate(tg.Basis(family), paths)
    assert family.names == ["rule tilt=(1, 0)", "rule tilt=(0, 1)"]
    assert torch.allclose(decisions[..., 0], 3 * paths.values["price"].transpose(1, 2))
    assert decisions[:, 1, 7, 1].tolist() == [0, 1, 2, 3]


def test_grids_names_and_searchable_ranges():
    family = tg.Family(
        lambda t, seen, _, a, b: (a + b, None), name="sum", **tg.grid(a=[1, 2], b=tg.Search([5, 6], 0, 9))
    )
    assert family.names == ["sum a=1 b=5", "sum a=1 b=6", "sum a=2 b=5", "sum a=2 b=6"]
    assert [float(end) for end in family.ranges["b"]] == [0, 9]
    assert (family + family).names[4] == "sum a=1 b=5 #2"
    assert tg.Family(sell, name=lambda level: f"over {level:.0%}", level=[0.5]).names == ["over 50%"]


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4), st.sets(st.integers(0, 3), min_size=1))
def test_a_mix_is_the_weighted_sum_of_any_selection(weights, chosen):
    basis = tg.Family(sell, state=1.0, level=[0.9, 1.0, 1.2]) + tg.Rule(lambda t, seen, _: (0.2, None))
    chosen, paths = sorted(chosen), batch()
    weights = torch.tensor(weights, dtype=torch.float64)[chosen]
    expected = torch.einsum("tkn,k->tn", simulate(basis, paths)[:, chosen], weights)
    assert torch.allclose(simulate_mix(basis.select(chosen), weights, paths), expected, atol=1e-12)


def test_given_decisions_follow_their_scenarios_through_a_split():
    prices = batch(count=400).path.price
    scenarios = tg.Scenarios({"price": prices})
    given_ = tg.Decisions(torch.stack([(prices > 1).double(), torch.ones_like(prices)], dim=1), ["dear", "always"])
    problem = tg.Problem(maximize=tg.Mean(lambda take, path: (take * (path.price - 1)).sum(dim=1)))
    training, unseen = scenarios.split()
    result = tg.evaluate(tg.train(problem, given_, training), unseen)
    assert result.weights["dear"] == pytest.approx(1)
    assert result.policy.estimate == pytest.approx(float((prices[unseen.rows] - 1).clamp(min=0).sum(dim=1).mean()))
    with pytest.raises(tg.InputError, match="need the Scenarios on which they were simulated"):
        tg.train(problem, given_, MARKET)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda t, seen, _: seen.price, "must return the pair"),
        (lambda t, seen, _: (seen.prize, None), 'did you mean "price"'),
        (lambda t, seen: (0.0, None), "failed at date 0"),
        (lambda t, seen, _: (torch.zeros(1, 3), None), "must broadcast"),
        (lambda t, seen, _: (seen.price.mean() + 0 * seen.price, None), "average over scenarios"),
        (lambda t, seen, _: (torch.rand_like(seen.price), None), "random numbers"),
        (lambda t, seen, _: (seen.price / (2 - t), None), "decides inf at date 2 in scenario 0"),
    ],
)
def test_faulty_rules_are_named(rule, message):
    with pytest.raises(tg.InputError, match=message):
        check_basis(tg.Basis(tg.Rule(rule)), MARKET, batch())


def test_parameters_of_unequal_length_point_to_grid():
    with pytest.raises(tg.InputError, match=r"use grid\(...\)"):
        tg.Family(sell, level=[1, 2], other=[1, 2, 3])


@pytest.mark.parametrize("mixed", [False, True])
def test_a_rule_that_raises_stop_iteration_does_not_leave_dates_unwritten(mixed):
    def scheduled(t, seen, state):
        return next(amount for date, amount in [(0, 0.1), (1, 0.2)] if date == t) * seen.price, state

    basis = tg.Basis(tg.Rule(scheduled, state=0.0))
    with pytest.raises(RuntimeError, match="StopIteration"):
        simulate_mix(basis, torch.ones(1, dtype=torch.float64), batch()) if mixed else simulate(basis, batch())
