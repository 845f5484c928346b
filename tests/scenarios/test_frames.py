"""Whole tables in, and frames out."""

import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

import torchgal as tg

RANDOM = np.random.default_rng(0)
VALUES = np.exp(0.1 * RANDOM.normal(size=(12, 4, 3)))
MONTHS = pd.date_range("2027-01-31", periods=4, freq="ME")
INDEX = pd.MultiIndex.from_product([range(1, 13), MONTHS], names=["scenario", "date"])
INDEXED = pd.DataFrame(VALUES.reshape(48, 3), INDEX, ["bonds", "equity", "payments"])
LONG = INDEXED.reset_index().sample(frac=1, random_state=0)
ASSETS = ["equity", "bonds"]


class Stream:
    """A table of some other library, which offers only Arrow's interface."""

    def __arrow_c_stream__(self, requested_schema=None):
        return pa.Table.from_pandas(LONG, preserve_index=False).__arrow_c_stream__(requested_schema)


TABLES = {
    "long": lambda: LONG,
    "indexed": lambda: INDEXED.iloc[::-1],
    "unnamed levels": lambda: INDEXED.rename_axis([None, None]).swaplevel(),
    "half indexed": lambda: LONG.set_index("date"),
    "stacked": lambda: INDEXED.stack(),
    "melted": lambda: LONG.melt(["scenario", "date"]),
    "dates across": lambda: INDEXED.unstack("date"),
    "scenarios across": lambda: INDEXED.unstack("scenario"),
    "periods": lambda: LONG.assign(date=LONG.date.dt.to_period("M")),
    "other types": lambda: LONG.astype({"scenario": "category", "bonds": "Float64", "equity": object}),
    "arrow": lambda: pa.Table.from_pandas(LONG, preserve_index=False),
    "stream": Stream,
    "polars": lambda: pytest.importorskip("polars").from_pandas(LONG),
    "columns": lambda: {name: column.to_numpy() for name, column in LONG.items()},
    "series in other orders": lambda: {name: column.sort_values() for name, column in LONG.items()},
    "arrow with row numbers": lambda: pa.Table.from_pandas(LONG),
    "levels kept as columns": lambda: LONG.set_index(["scenario", "date"], drop=False),
    "a frame each, side by side": lambda: pd.concat(
        {name: column.unstack(0).rename_axis(columns=None) for name, column in INDEXED.items()}, axis=1
    ),
    "a frame each, in a dict": lambda: {name: column.unstack() for name, column in INDEXED.items()},
    "read first": lambda: tg.read_table(LONG),
    "a variable each": lambda: {"price": INDEXED[["bonds", "equity"]], "payments": INDEXED.payments.iloc[::-1]},
    "a long table each": lambda: {
        "price": LONG.drop(columns="payments"),
        "payments": LONG[["date", "scenario", "payments"]],
    },
}


@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_a_table_gives_the_same_scenarios(form):
    scenarios = tg.Scenarios(TABLES[form](), assets=ASSETS)
    path = tg.preview(scenarios).path
    assert path.price.tolist() == VALUES[..., [1, 0]].tolist() and path.payments.tolist() == VALUES[..., 2].tolist()
    assert scenarios.steps_per_year == 12 and scenarios.labels == {"price": ASSETS}
    assert sorted(path) == ["payments", "price"]


def test_a_wide_frame_is_the_price():
    wide = INDEXED.equity.unstack()
    for frame in (wide, wide.T, pd.DataFrame(VALUES[..., 1])):
        assert tg.preview(tg.Scenarios(frame)).path.price.tolist() == VALUES[..., 1].tolist()


def test_scenarios_go_to_a_frame_and_back_with_labels_and_probabilities():
    given = INDEXED.assign(probability=np.arange(1, 13).repeat(4) / 78)
    scenarios = tg.Scenarios(given, assets=["bonds", "equity"])
    pd.testing.assert_frame_equal(scenarios.to_frame(), given, check_index_type=False)
    part = scenarios.split()[0].to_frame()
    assert len(part) == 24 and (part.equity == given.equity[part.index]).all()


def test_antithetic_pairs_in_a_frame_stay_together():
    half = RANDOM.normal(size=(20, 9)).cumsum(axis=1)
    scenarios = tg.Scenarios(pd.DataFrame(np.concatenate([half, -half])))
    assert scenarios.group == 2 and tg.preview(scenarios.split()[0]).path.price.sum(dim=0).abs().max() < 1e-12


def test_a_history_may_be_one_frame_wide_or_long():
    days = pd.date_range("2020-01-01", periods=40, freq="MS", name="date")
    wide = pd.DataFrame(np.exp(0.05 * RANDOM.normal(size=(40, 2)).cumsum(axis=0)), days, ["bonds", "equity"])
    long = wide.reset_index().melt("date", var_name="ticker").iloc[::-1]
    wanted = tg.from_history({"price": wide[ASSETS].to_numpy()}, "gbm", 3, 12).drift.tolist()
    columns = {name: column.to_numpy() for name, column in wide.reset_index().items()}
    for history in (wide, wide.stack(), wide.T.stack(), long, pa.Table.from_pandas(long), columns, tg.read_table(long)):
        assert tg.from_history(history, "gbm", 3, assets=ASSETS).drift.tolist() == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG[1:], "has no row for date"),
        (pd.concat([LONG, LONG[:1]]), "both have the date"),
        (LONG.assign(bonds=LONG.bonds.where(LONG.scenario != 3)), "bonds"),
        (LONG.rename(columns={"equity": "stocks"}), '"equity"'),
        (LONG[:0], "lengths"),
        (dict(LONG.items()) | {"bonds": LONG.bonds.set_axis(LONG.index + 1)}, "indexes differ"),
        (LONG.assign(date=LONG.date.dt.strftime("01/%m/%Y")), r"Scenarios\(read_table"),
        ({"price": INDEXED[1:]}, "each combination once"),
    ],
)
def test_faulty_tables_are_refused(table, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Scenarios(table, assets=ASSETS)


def test_probabilities_by_position_are_refused_beside_a_table():
    with pytest.raises(tg.InputError, match="in a column, or by label"):
        tg.Scenarios(LONG, np.full(12, 1 / 12))
    chances = pd.Series(np.arange(12, 0, -1) / 78, range(12, 0, -1))
    assert tg.preview(tg.Scenarios(LONG, chances)).probabilities.tolist() == pytest.approx(np.arange(1, 13) / 78)


@pytest.fixture(scope="module")
def run():
    evil = {"equity": "<script>$x$", "bonds": "<script>"}
    scenarios = tg.Scenarios(LONG.rename(columns=evil), assets=list(evil.values()), exact=True)
    policy = tg.train(*tg.problems.pension(scenarios, wealth=10, max_shortfall=0, tail=0.25), scenarios, method="full")
    return LONG.rename(columns=evil), scenarios, policy, tg.evaluate(policy, scenarios)


def test_decisions_weights_and_figures_become_frames(run):
    frame, scenarios, policy, result = run
    decisions = policy.decisions(frame[frame.scenario > 10].iloc[:, ::-1], as_frame=True)
    assert list(decisions) == ["<script>$x$", "<script>", "debt"] and decisions.index[0] == (11, MONTHS[0])
    assert np.allclose(decisions, policy.decisions(scenarios)[10:].flatten(0, 1))
    assert torch.equal(policy.decisions(tg.preview(scenarios).path), policy.decisions(scenarios))
    assert policy.to_frame().weight.to_dict() == policy.weights
    figures = result.to_frame()
    assert figures.bound["policy"] == result.policy.bound and figures.limit["shortfall"] == 0


def test_a_notebook_shows_users_text_as_text(run):
    for shown in run[1:]:
        page = shown._repr_html_()
        assert "&lt;script&gt;" in page and "<script" not in page and "$x$" not in page and "<table>" in page


def test_pandas_is_needed_only_for_frames(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert run[3]._repr_html_()
    with pytest.raises(tg.InputError, match="pip install pandas"):
        run[3].to_frame()


@pytest.mark.parametrize(
    "frame", [lambda x: pd.DataFrame(x, MONTHS), lambda x: pd.DataFrame(x, range(2027, 2031)).rename_axis("date")]
)
def test_numbered_columns_beside_rows_of_dates_are_scenarios(frame):
    assert tg.preview(tg.Scenarios(frame(VALUES[..., 1].T))).path.price.tolist() == VALUES[..., 1].tolist()


def test_a_guess_at_unnamed_labels_is_told_or_refused():
    numbered = INDEXED.set_axis(pd.MultiIndex.from_product([range(12), range(4)]))
    assert "scenario (12 of them), date (4 of them)" in " ".join(tg.Scenarios(numbered).notes)
    with pytest.raises(tg.InputError, match="could be dates or scenarios"):
        tg.Scenarios(pd.DataFrame(VALUES[..., 1].T, range(2027, 2031)))


def test_a_part_of_a_frame_with_probabilities_has_decisions(run):
    part = run[0].assign(probability=1 / 12).query("scenario > 10")
    assert torch.allclose(run[2].decisions(part), run[2].decisions(run[1])[10:])


def test_a_portfolio_takes_limits_as_a_series():
    budget = tg.problems.portfolio(tg.Scenarios(LONG, assets=ASSETS), high=pd.Series({"bonds": 0.9, "equity": 0.3}))[
        0
    ].allowed
    assert budget.high.tolist() == [0.3, 0.9]
