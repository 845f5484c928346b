"""Labels, masks and date indexes of arrays are honoured or refused."""

import numpy as np
import pyarrow as pa
import pytest
import torch

import torchgal as tg
from torchgal.files.labelled import by_position

pd = pytest.importorskip("pandas")

MONTHS = pd.date_range("2010-01-01", periods=120, freq="MS")
LEVELS = np.exp(np.random.default_rng(0).normal([0.01, 0.0], [0.02, 0.05], (120, 2)).cumsum(axis=0))
FRAME = pd.DataFrame(LEVELS, MONTHS, ["bond", "stock"])
GRID = np.arange(1.0, 13).reshape(4, 3)


class Cube:
    """What xarray's DataArray offers."""

    def __init__(self, values, **coords):
        self.values, self.dims, self.coords = values, tuple(coords), coords

    def __array__(self, dtype=None, copy=None):
        return self.values


def paths(scenarios, name="price"):
    return scenarios.take(0, len(scenarios)).path[name].tolist()


@pytest.mark.parametrize(
    "use",
    [
        lambda array: tg.Scenarios({"price": array}),
        lambda array: tg.Scenarios({"price": list(array)}),
        lambda array: tg.Simulator(lambda count, seed: {"price": array}),
        lambda array: tg.from_history({"price": array}, "gbm", 2),
        lambda array: tg.GBM(array[1], 0.0, 0.1, 2),
        lambda array: tg.MeanReverting(array[1], 0.1, 1.0, 2),
        lambda array: tg.Finite({"price": array[1]}, 2),
    ],
)
def test_masked_values_are_refused(use):
    with pytest.raises(tg.InputError, match="masked"):
        use(np.ma.masked_equal(GRID, 5))


def test_parameters_are_matched_by_name():
    names = ["a", "b", "c"]
    links = pd.DataFrame([[1, 0.1, 0.5], [0.1, 1, 0.8], [0.5, 0.8, 1]], names, names)
    drift, vol = pd.Series({"c": 0.03, "a": 0.01, "b": 0.02}), {"b": 0.2, "c": 0.3, "a": 0.1}
    for make in (tg.GBM, tg.VEqCGARCH):
        plain = make([1, 2, 3], [0.01, 0.02, 0.03], [0.1, 0.2, 0.3], 2, correlation=links.to_numpy())
        mixed = links.iloc[[2, 0, 1], [1, 2, 0]]
        for start, assets in (([1, 2, 3], names), (pd.Series([1, 2, 3], names), None)):
            named = make(start, drift, vol, 2, correlation=mixed, assets=assets)
            shocks = torch.linspace(-1, 1, 6).double().reshape(2, 1, 3)
            assert torch.equal(named.unroll(shocks)["price"], plain.unroll(shocks)["price"])
            assert named.labels == {"price": names}
    with pytest.raises(tg.InputError, match='matched by label: unknown asset "d"'):
        tg.GBM(1, drift, 0.1, 2, assets=["a", "b", "d"])
    with pytest.raises(tg.InputError, match="taken by position"):
        tg.Finite({"price": [1, 2, 3]}, 2, probabilities=drift / drift.sum())


@pytest.mark.parametrize(
    "history",
    [
        FRAME[::-1],
        FRAME[["stock", "bond"]].sample(frac=1, random_state=0),
        FRAME.T,
        FRAME.to_period()[::-1],
        FRAME.tz_localize("Europe/Berlin")[::-1],
        FRAME.rename_axis("Date").reset_index()[::-1],
        FRAME.set_axis(MONTHS.strftime("%b %Y"))[::-1],
        pa.table({"when": MONTHS[::-1], "stock": LEVELS[::-1, 1], "bond": LEVELS[::-1, 0]}),
        Cube(LEVELS[::-1].T, asset=["bond", "stock"], time=MONTHS[::-1]),
        {"stock": FRAME.stock[::-1], "bond": FRAME.bond[::-1]},
    ],
)
def test_a_history_is_sorted_by_date_and_states_its_calendar(history):
    model = tg.from_history({"price": history}, "gbm", 3, assets=["bond", "stock"])
    plain = tg.from_history({"price": LEVELS}, "gbm", 3, steps_per_year=12)
    assert model.drift.tolist() == pytest.approx(plain.drift.tolist()) and "12 a year" in model.notes[-1]
    assert paths(tg.history_windows({"price": history}, model)) == paths(tg.history_windows({"price": LEVELS}, plain))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"price": pd.DataFrame(LEVELS)[::-1]}, "numbered out of order"),
        ({"price": FRAME.iloc[[0, *range(100)]]}, "2010-01-01 twice"),
        ({"price": FRAME[1:], "wage": FRAME.bond[:-1]}, "need the same dates"),
        ({"price": FRAME[::-1], "wage": LEVELS[:, 0]}, "no such labels"),
        ({"price": FRAME.stack()[1:]}, "several levels"),
    ],
)
def test_histories_whose_order_is_in_doubt_are_refused(variables, message):
    with pytest.raises(tg.InputError, match=message):
        tg.from_history(variables, "bootstrap", 3)


def test_scenarios_are_matched_by_label_and_sorted_by_date():
    frame = pd.DataFrame(GRID, list("wxyz"), MONTHS[:3])
    chances = pd.Series({"z": 0.4, "y": 0.3, "x": 0.2, "w": 0.1})
    scenarios = tg.Scenarios({"price": frame.iloc[:, ::-1], "due": frame[::-1].T}, chances)
    assert paths(scenarios) == paths(scenarios, "due") == GRID.tolist() and scenarios.steps_per_year == 12
    assert scenarios.log_weights().softmax(dim=0).tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])
    counted = pd.DataFrame(GRID)
    assert paths(tg.Scenarios({"price": counted, "due": counted[::-1]}), "due") == GRID.tolist()
    with pytest.raises(tg.InputError, match='"a" is not a date|"b" is not a date'):
        tg.Scenarios({"price": pd.DataFrame(GRID, columns=list("abc"))})


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)])
def test_named_axes_come_in_any_order(order):
    values, coords = np.stack([GRID, -GRID], axis=2), [("path", range(4)), ("time", range(3)), ("asset", ["a", "b"])]
    scenarios = tg.Scenarios(
        {"price": Cube(values.transpose(order), **dict(coords[at] for at in order))}, assets=["b", "a"]
    )
    assert paths(scenarios) == values[..., ::-1].tolist()


def test_a_labelled_forward_curve_is_laid_on_the_dates():
    quarters = pd.Series({"Q2 27": 20.0, "Q1 27": 30.0})
    assert tg.MeanReverting(quarters, 0.1, 1.0, 4, 12).forward.tolist() == [30, 30, 30, 20, 20]
    assert tg.MeanReverting(pd.Series([3.0, 2, 1], MONTHS[2::-1]), 0.1, 1.0, 2, 12).forward.tolist() == [1, 2, 3]


@pytest.mark.parametrize("model", ["gbm", "bootstrap", "mean_reverting", "additive", "veqc_garch"])
def test_a_change_across_absent_dates_is_no_step(model):
    """A slow cycle has only small changes, but its top and bottom are neighbours once the rows between are dropped."""
    rows = np.arange(600)
    price = np.exp(0.7 * np.sin(rows / 20) + np.random.default_rng(0).normal(0, 0.05, 600))
    whole = pd.Series(price, pd.date_range("1970-01-01", periods=600, freq="MS"))
    gapped = whole.drop(whole.index[32:94])
    spreads = []
    for history in (whole, gapped):
        process = tg.from_history({"price": history}, model, 1, block=1 if model == "bootstrap" else None)
        shocks = torch.special.ndtri((torch.arange(4000).double() + 0.5) / 4000).reshape(1, -1, 1)
        spreads.append(process.unroll(shocks)["price"][1].log().std().item())
    assert spreads[1] == pytest.approx(spreads[0], rel=0.1) and "absent dates (1 of" in process.notes[1]
    assert len(tg.history_windows({"price": gapped}, process)) == 600 - 62 - 2


def test_by_position_refuses_only_what_would_be_lost():
    assert by_position("low", pd.Series([1.0, np.inf])).tolist() == [1, np.inf] and by_position("low", 2) == 2
    for lossy in (pd.Series({"b": 1.0, "a": 2.0}), np.ma.masked_equal([1, 2], 2)):
        with pytest.raises(tg.InputError):
            by_position("low", lossy)


@pytest.mark.parametrize("lossy", [pd.Series({"b": 0.2, "a": 0.1}), np.ma.masked_equal([0.1, 0.2], 0.2)])
@pytest.mark.parametrize(
    "use",
    [
        lambda array: tg.Budget(2, wealth=array),
        lambda array: tg.Budget(2, 1.0, cost=array),
        lambda array: tg.Band(array, 1.0),
        lambda array: tg.Interval(lambda t, seen, state: (0.0, 1.0), start=array),
        lambda array: tg.Decisions([[array]]),
        lambda array: tg.Finite({"price": array}, 2),
        lambda array: tg.simulate(tg.Rule(lambda t, seen, state: (array, state)), tg.GBM(1, 0, 0.1, 1), scenarios=4),
        lambda array: tg.simulate(tg.Rule(lambda t, seen, state: (1.0, state), state=array), tg.GBM(1, 0, 0.1, 1)),
    ],
)
def test_what_goes_by_position_refuses_names_and_masks(use, lossy):
    with pytest.raises(tg.InputError, match="masked|taken by position"):
        use(lossy)


def test_a_masked_number_is_not_zero():
    with pytest.raises(tg.InputError, match="vol is masked"):
        tg.MeanReverting(1.0, np.ma.masked, 1.0, 2)


def test_todays_prices_and_holdings_are_matched_by_name():
    market = tg.GBM([1, 2], [0.02, 0.05], [0.05, 0.2], 2, assets=["bond", "stock"])
    policy = tg.train(*tg.problems.portfolio(market, mixes=3, cost=0.01), market, scenarios=128)
    plain, named = policy.live(), policy.live()
    for bond, stock in ((1, 2), (1.1, 1.5)):
        expected = plain.step({"price": [bond, stock]}, actual=[0.3, 0.6]).decision
        today, held = pd.Series({"stock": stock, "bond": bond}), pd.Series({"stock": 0.6, "bond": 0.3})
        assert torch.equal(named.step({"price": today}, actual=held).decision, expected)
    with pytest.raises(tg.InputError, match="must give just bond, stock"):
        named.step({"price": today}, actual={"bond": 0.3, "stock": 0.6, "cash": 0.1})
