"""Terms that go by the calendar, ratchets and lots."""

import itertools
import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgal as tg
from experiments import gas_storage
from torchgal.basis import simulate
from torchgal.cli.job import prepare
from torchgal.problems.terms import by_date, discount_factors
from torchgal.scenarios import stream

WINTER = tg.MeanReverting({"Q4 26": 30.0, "Q1 27": 33.0}, 0.5, 3.0, calendar=tg.Calendar("2026-12-30", "2027-02-02"))
STORE = {"capacity": 10, "injection_rate": 1, "withdrawal_rate": 2}


def intrinsic(problem, source):
    """Return the intrinsic schedule's volumes, and their worth on the forward curve."""
    curve = tg.Scenarios({"price": source.known_mean()[None]}).take(0, 1)
    volumes = simulate(tg.Basis(problem.baselines["intrinsic"]), curve)
    return volumes.flatten().tolist(), problem.cash_of_each(volumes, curve).item()


def test_the_published_contract_has_its_intrinsic_value_from_python_and_from_its_config():
    problem, _, market = gas_storage.contract()
    job = prepare(Path(gas_storage.__file__).with_name("contract.toml"))
    volumes, value = intrinsic(problem, market)
    assert 40_976 <= value <= 40_976 * 1.0005  # the published figure comes from a coarser grid
    # The schedule keeps the ratchets and earns that much, by the contract's own words.
    volumes, days = np.array(volumes), np.arange("2021-04-25", "2022-04-01", dtype="datetime64[D]")
    levels, marks = 1500 + volumes.cumsum() - volumes, [0, 2000, 5000, 7000]
    assert (volumes <= np.interp(levels, marks, [250, 175, 155, 132]) + 1e-9).all()
    assert (-volumes <= np.interp(levels, marks, [150, 200, 260, 275]) + 1e-9).all()
    assert levels.min() > -1e-9 and levels.max() < 7000 + 1e-9 and volumes.sum() == pytest.approx(-1500)
    pillars = (np.array(list(gas_storage.RATES), "datetime64[D]") - days[0]).astype(float)
    twentieths = days.astype("datetime64[M]") + np.timedelta64(1, "M") + np.timedelta64(19, "D")
    waits = (np.stack([days, twentieths]) - days[0]).astype(float)
    today, settled = np.exp(-np.interp(waits, pillars, list(gas_storage.RATES.values())) * waits / 365)
    costs = np.maximum(0.01 * volumes, -0.025 * volumes)
    assert -(settled * market.forward.numpy()) @ volumes - today @ costs == pytest.approx(value)
    assert intrinsic(job.problem, job.sources.whole)[1] == pytest.approx(value)
    assert torch.equal(tg.preview(market, 8).path.price, tg.preview(job.sources.whole, 8).path.price)


def test_a_value_holds_from_its_date_and_a_periods_only_within_it():
    values = by_date("term", {"2027-02-02": 4, "Jan-27": 2, "2026-12-31": 1}, WINTER, default=9.0)
    assert values.tolist() == [9, 1, *[2] * 31, 1, 4]
    assert by_date("term", {"2020-01-01": 1, "2026-12-29": 2}, WINTER).unique().tolist() == [2]
    assert by_date("term", {0: 1, "33": 2}, WINTER).tolist() == [1] * 33 + [2, 2]


def test_a_series_is_matched_by_its_dates():
    pd = pytest.importorskip("pandas")
    series = pd.Series([5.0, 1.0], pd.to_datetime(["2027-02-01", "2026-12-30"]))
    assert by_date("term", series, WINTER).tolist() == [1] * 33 + [5, 5]


def test_money_is_discounted_from_the_day_on_which_it_is_paid():
    curve = {"2026-12-30": 0.02, "2027-04-09": 0.04}
    paid = discount_factors(WINTER, curve, {"months": 1, "day": 31})
    for t, days in [(0, 32), (1, 32), (2, 60), (34, 91)]:  # 31 January, 28 February, 31 March
        assert paid[t] == pytest.approx(math.exp(-(0.02 + 0.02 * days / 100) * days / 365))
    assert discount_factors(WINTER, 0.05, 10)[3] == pytest.approx(math.exp(-0.05 * 13 / 365))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"min_level": {"2027-01-02": 6}}, r"min_level 6 cannot be met.* date 3 \(2027-01-02\) .* between 0 and 4"),
        ({"start_level": 9, "max_level": {"Jan-27": 1}}, r"max_level 1 .*\(2027-01-01\) can only be between 3 and 10"),
        ({"min_level": {"Jan-27": 3}, "max_level": 2}, r"\(2027-01-01\) min_level 3 is above"),
        ({"min_level": {"Feb-27": 1}, "final_level": 0}, r"final_level 0 .*2027-02-02\) can only be between 1 and 10"),
        ({"lot": 0.4, "final_level": 1}, "final_level 1 cannot be met.* in lots of 0.4"),
        ({"injection_rate": {"2027-01-01": 1}}, r"no value for date 0 \(2026-12-30\)"),
        ({"injection_rate": {"2026-12-30": 1, "2028-01-01": 0}}, "2028-01-01, which is after the last"),
        ({"injection_rate": {"soon": 1}}, "must be a date like"),
        ({"min_level": {"Jan-26": 1}}, r"only periods without a date \(Jan-26\)"),
        ({"injection_rate": None}, "lacks injection_rate"),
        ({"first_date": "Mar-27"}, r"the last date is date 34 \(2027-02-02\)"),
        ({"ratchets": [[0, 1, 1], [1, 2, 2]]}, "must cover 0 to the capacity 10"),
        ({"ratchets": [[0, 1, 1], [10, 2, 2], [5, 1, 1]]}, "must rise"),
        ({"ratchets": [[0, 1], [10, 2]]}, "rows of"),
        ({"settlement": {"day": 20}}, "give months and day"),
        ({"lot": 1, "loss": 0.1}, "leave out lot or loss"),
    ],
)
def test_storage_terms_that_cannot_be_met_are_refused_with_the_date(terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.problems.storage(WINTER, **STORE | terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"min_total": {"2027-01-01": 7}}, "min_total 7 cannot be met: .* up to 2027-01-01 adds up to 6"),
        ({"max_total": {"2026-12-30": 1, "Feb-27": 9}, "min_total": 8}, r"at most 5 can be taken by date 34"),
        ({"lot": 1.5, "min_rate": 1.6}, r"min_rate is 3, above max_rate 1.5 \(in whole lots of 1.5\)"),
    ],
)
def test_swing_terms_that_cannot_be_met_are_refused_with_the_date(terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.problems.swing(WINTER, strike=30, max_rate=2, **terms)


def test_a_swing_keeps_its_totals_by_date_and_its_lots():
    terms = {"min_total": {"2026-12-31": 2.5}, "max_total": {0: 12, "Feb-27": 14}, "lot": 1, "first_date": "2026-12-30"}
    problem, basis = tg.problems.swing(WINTER, strike={0: 31, 33: 30}, max_rate=2.5, **terms)
    volumes = simulate(basis, stream(WINTER, 16, 0).take(0, 16))
    taken = volumes.cumsum(dim=0)
    assert set(volumes.unique().tolist()) == {0, 1, 2}
    assert taken[1].min() == 3 and taken[32].max() == 12 and taken[34].max() == 14
    assert intrinsic(problem, WINTER)[1] == pytest.approx(-3 * 1 + 7 * 2 + 4 * 3)


def test_dates_need_a_calendar():
    with pytest.raises(tg.InputError, match="no calendar"):
        tg.problems.storage(tg.GBM(1, 0, 0.1, 3), **STORE, min_level={"2027-01-01": 1})


def test_only_concave_ratchets_allow_a_mix():
    def convex(rows, **terms):
        return tg.problems.storage(WINTER, capacity=10, ratchets=rows, **terms)[0].allowed.convex

    assert convex([[0, 3, 1], [5, 2.5, 2], [10, 1, 2.5]]) and convex([[0, 3, 1], [10, 1, 3]], injection_rate=2)
    assert not convex([[0, 3, 1], [5, 1.5, 2], [10, 1, 2.5]])
    assert not convex([[0, 3, 1], [5, 2, 2]], ratchet_shape="stepped")


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    rates=st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=3, max_size=3),
    shape=st.sampled_from(["linear", "stepped"]),
    levels=st.tuples(st.integers(0, 12), st.integers(0, 12), st.integers(0, 8)),
    prices=st.lists(st.integers(-5, 20), min_size=6, max_size=6),
)
def test_ratchets_in_lots_agree_with_trying_every_schedule(rates, shape, levels, prices):
    (start, final, floor), marks = levels, [0, 5, 12]

    def rate(level, side):
        if shape == "linear":
            return math.floor(np.interp(level, marks, [row[side] for row in rates]) + 1e-9)
        return rates[sum(level >= mark for mark in marks) - 1][side]

    def moves(t, level):
        afters = range(max(level - rate(level, 1), floor if t == 3 else 0), min(level + rate(level, 0), 12) + 1)
        return {after: best(t + 1, after) - (after - level) * prices[t] - 0.5 * abs(after - level) for after in afters}

    @cache
    def best(t, level):
        if t == len(prices):
            return 0.0 if level == final else -math.inf
        return max(moves(t, level).values(), default=-math.inf)

    market = tg.MultiFactor(prices, 5.0, 1.0, 5, additive=True)
    terms = {"capacity": 12, "start_level": start, "final_level": final, "min_level": {3: floor, 4: 0}, "lot": 1}
    terms |= {"ratchets": [[mark, *row] for mark, row in zip(marks, rates, strict=True)], "ratchet_shape": shape}
    if best(0, start) == -math.inf:
        with pytest.raises(tg.InputError, match="cannot be met"):
            tg.problems.storage(market, **terms)
        return
    problem, basis = tg.problems.storage(market, **terms, injection_cost=0.5, withdrawal_cost=0.5)
    assert intrinsic(problem, market)[1] == pytest.approx(best(0, start))
    for volumes in simulate(basis, stream(market, 8, 0).take(0, 8)).flatten(1).T.unique(dim=0):
        path = list(itertools.accumulate(volumes.tolist(), initial=start))
        assert all(moves(t, int(path[t]))[path[t + 1]] > -math.inf for t in range(len(prices)))


def test_no_rule_ends_just_below_a_step_from_where_the_store_cannot_be_emptied():
    market = tg.MeanReverting([10.0, 20.0, 30.0], 0.5, 1.0, 2)
    terms = {"ratchets": [[0, 12, 2], [6, 12, 7]], "ratchet_shape": "stepped", "injection_rate": {1: 0}}
    problem, _ = tg.problems.storage(market, capacity=12, final_level=0, **terms)
    wishes = tg.Family(lambda t, seen, level, wish: wish, within=problem.allowed, wish=[3.9, 4.5, 5.5, 6.1, 12])
    volumes = simulate(tg.Basis(wishes), stream(market, 1, 0).take(0, 1))[..., 0]
    assert volumes[0].tolist() == pytest.approx([3.9, 4, 6, 6.1, 12]) and volumes.sum(dim=0).abs().max() < 1e-9
    assert intrinsic(problem, market) == (pytest.approx([12, -5, -7]), pytest.approx(190))


def test_a_year_is_not_taken_for_the_number_of_a_date():
    with pytest.raises(tg.InputError, match="Cal 2027"):
        discount_factors(WINTER, {"2027": 0.03, "2028": 0.04})
    assert by_date("cost", {"Cal 2027": 2}, WINTER, 1.0)[:3].tolist() == [1, 1, 2]


def test_quarters_are_not_named_by_their_first_day():
    assert WINTER.buckets.names == ["2026-10 to 2026-12", "2027-01 to 2027-03"]


def test_a_curve_dated_by_the_ends_of_months_gets_a_note():
    curve = {"2026-11-30": 30.0, "2026-12-31": 31.0, "2027-01-31": 32.0}
    assert "ends of months" in " ".join(tg.MeanReverting(curve, 0.5, 3.0, calendar=WINTER.calendar).notes)
