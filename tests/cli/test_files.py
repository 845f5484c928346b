import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgal as tg
from torchgal.cli.job import prepare
from torchgal.files import read_table, write_table
from torchgal.files.meaning import antithetic_order

FILE = """problem = "portfolio"
[process]
kind = "file"
file = "s.csv"
values = "returns"
assets = ["bond", "stock"]
[terms]
mixes = 3
"""
HISTORY = """problem = "portfolio"
[process]
kind = "history"
file = "factors.csv"
values = "percent"
columns = { market = ["Mkt-RF", "RF"], bills = "RF" }
assets = ["market", "bills"]
model = "bootstrap"
stride = 3
steps = 2
[terms]
mixes = 3
[training]
scenarios = 256
[evaluation]
sampling = "plain"
scenarios = 500
"""


def scenario_file(path, stock, **more):
    count, dates = stock.shape
    rows = {"scenario": np.arange(count).repeat(dates), "date": np.tile(np.arange(1, dates + 1), count)}
    write_table(path, rows | {"Stock": stock.ravel(), "Bond": np.full(stock.size, 0.01)} | more)


def returns(count, seed=0):
    return np.random.default_rng(seed).normal(0.08, 0.1, (count, 3))


def months(rows):
    return "".join(f"{2000 + at // 12}{at % 12 + 1:02},{a:.2f},-1.5,{b:.2f}\n" for at, (a, b) in enumerate(rows))


def test_a_file_is_split_and_only_its_unseen_part_is_evaluated(cli, write):
    scenario_file("project/s.csv", stock := returns(200))
    path = write("project/a.toml", FILE)
    cli("run", path, "--out", "project/run", "--set", "process.training_share=0.3")
    job = prepare(path, ["process.training_share=0.3"])
    unseen = job.sources.evaluation.rows.numpy()
    assert len(unseen) == 140 and job.evaluation["pilot"] is job.sources.training
    shutil.move("project", "moved")
    result = cli.json("evaluate", "moved/run", "--set", "seed=9")  # the split stays that of training
    assert result["policy"]["estimate"] == pytest.approx((1 + stock[unseen]).prod(axis=1).mean(), rel=1e-5)
    assert "precision" in cli.refuses("evaluate", "moved/run", "--set", "evaluation.precision=0.1")

    scenario_file("worse.csv", stock - 0.01)
    answer = cli.json("evaluate", "moved/run", "--set", "process.file=worse.csv")
    assert answer["pairing"] == "rows"
    assert answer["changed"]["estimate"] == pytest.approx((0.99 + stock[unseen]).prod(axis=1).mean(), rel=1e-5)

    cli("export", "moved/run", "--out", "out.parquet")
    assert read_table("out.parquet").column("decision stock")[:, -1] == pytest.approx(
        (1 + stock).prod(axis=1), rel=1e-5
    )

    shutil.copy("moved/s.csv", "original.csv")
    shutil.copy("worse.csv", "moved/s.csv")
    assert "s.csv has changed since training" in cli.refuses("evaluate", "moved/run")
    shutil.copy("original.csv", "moved/run/s.csv")
    assert cli.json("evaluate", "moved/run")["policy"] == result["policy"]


def test_an_exact_law_with_probabilities(cli, write):
    scenario_file("s.csv", np.array([[0.5], [-0.1]]), probability=[0.25, 0.75])
    cli("run", write("a.toml", FILE), "--out", "run", "--set", "process.exact=true")
    policy = json.loads(Path("run/result.json").read_text())["policy"]
    assert (policy["estimate"], policy["stderr"]) == pytest.approx((1.05, 0), abs=1e-6)


def test_only_assets_are_compounded_and_notes_are_kept(cli, write):
    scenario_file("s.csv", returns(10), Payments=np.full(30, 4.0), comment=["text"] * 30)
    whole = prepare(write("a.toml", FILE), ["process.start=100"]).sources.whole
    path = whole.take(0, 1).path
    assert path.payments[0].tolist() == [0, 4, 4, 4] and whole.labels == {"price": ["bond", "stock"]}
    assert path.price[0, :, 0].tolist() == pytest.approx([100 * 1.01**t for t in range(4)])
    assert any("comment" in note for note in whole.notes)
    assert "assets = [" in cli.refuses("run", "a.toml", "--out", "run", "--set", "process.assets=")
    assert 'kind = "file"' in cli.refuses(
        "run", "a.toml", "--out", "run", *(f"--set=process.{each}" for each in ["kind=history", "model=gbm", "steps=2"])
    )


@pytest.mark.parametrize(
    "arrange", [lambda a, b: np.stack([a, b], axis=1).reshape(-1, 3), lambda a, b: np.vstack([a, b])]
)
def test_antithetic_pairs_stay_together(cli, write, arrange):
    half = returns(30)
    scenario_file("s.csv", arrange(half, 0.16 - half))
    sources = prepare(write("a.toml", FILE)).sources
    for part in (sources.training, sources.evaluation):
        price = part.take(0, len(part)).path.price[..., 1]
        growth = price[:, 1:] / price[:, :-1]
        assert part.group == 2 and torch.allclose(growth[::2] + growth[1::2], torch.tensor(2.16).double())
    scenario_file("s.csv", np.vstack([returns(1, 1), arrange(half, 0.16 - half)]))
    with pytest.raises(tg.InputError, match="has no partner"):
        prepare("a.toml")


def test_independent_scenarios_are_not_taken_for_pairs():
    assert not any(antithetic_order({"x": (1 + returns(41, seed)).cumprod(axis=1)}) for seed in range(200))


def test_a_forward_curve_from_a_file(cli, write):
    write("curve.csv", "contract_start,price\n2021-01-01,18\n2021-02-01,19\n2021-03-01,21\n")
    settings = ["process.steps=1", "process.forward={file='curve.csv', start=2021-02-01}"]
    assert prepare("storage", settings).sources.training.forward.tolist() == [19, 21]
    assert prepare("storage", ["process.steps=2", "process.forward=curve.csv"]).sources.training.forward.tolist() == [
        18,
        19,
        21,
    ]


def test_from_a_history_to_a_report_and_a_decision(cli, write):
    rows = np.random.default_rng(0).normal([2.0, 0.2], [2.0, 0.02], (60, 2)).round(2)
    write("factors.csv", "Made-up factors\n\n,Mkt-RF,SMB,RF\n" + months(rows))
    assert "under that model only" in cli("run", write("a.toml", HISTORY), "--out", "run")
    assert prepare("a.toml").sources.training.steps_per_year == 4
    cli("report", "run")
    assert "market" in Path("run/report.html").read_text()

    growth = (1 + rows.sum(axis=1) / 100).reshape(-1, 3).prod(axis=1)  # the policy holds the market
    replay = cli.json("evaluate", "run", "--replay")
    assert replay["policy"] == pytest.approx((growth[1:] * growth[:-1]).mean(), rel=1e-5) and "bound" not in replay
    cli("export", "run", "--replay", "--out", "replay.csv")
    last = list(csv.DictReader(Path("replay.csv").read_text().splitlines()))[-1]
    assert last["scenario"].startswith("2004-12") and float(last["decision market"]) == pytest.approx(
        growth[-2:].prod(), rel=1e-5
    )

    since = write("since.csv", "date,mkt-rf,SMB,rf\n" + months(rows[:3]))
    assert cli.json("decide", "run", "--history", since)["decision"]["market"] == pytest.approx(growth[0], rel=1e-5)
    prices = write("prices.csv", "date,Bills,Market\n0,50,200\n1,50.3,210\n")
    told = cli.json("decide", "run", "--history", prices, "--set", "values=prices", "--set", "stride=1")
    assert told["decision"]["market"] == pytest.approx(1.05, rel=1e-5) and told["bound_applies"]
    assert "ends 1 row after date 1" in cli.refuses(
        "decide", "run", "--history", write("odd.csv", "date,Mkt-RF,SMB,RF\n" + months(rows[:4]))
    )
    assert "since the policy began" in cli.refuses("decide", "run", "--history", "factors.csv")


def process(write, **keys):
    settings = "".join(f"{name} = {json.dumps(value)}\n" for name, value in keys.items())
    return prepare(
        write("p.toml", f'problem = "swing"\n[terms]\nstrike = 1\nmax_rate = 1\nmax_total = 2\n[process]\n{settings}')
    )


def test_a_gap_matters_only_in_a_column_that_is_used_and_is_never_one_step(cli, write):
    dates = np.arange("2015-01", "2021-01", dtype="datetime64[M]")
    changes = np.random.default_rng(0).normal(0.02, 0.01, 72)
    young = ["" if 20 <= at < 50 else f"{level:.8f}" for at, level in enumerate(np.exp(changes.cumsum()))]
    write_table("funds.csv", {"date": dates.astype(str), "old": np.exp(changes.cumsum()), "young": young})
    keys = {"kind": "history", "file": "funds.csv", "model": "gbm", "steps": 3}
    old = process(write, **keys, assets=["old"]).sources.training
    assert old.vol == pytest.approx(changes[1:].std(ddof=1) * 12**0.5) and any(
        "12 a year" in note for note in old.notes
    )
    with pytest.raises(tg.InputError, match='line 22, column "young"'):
        process(write, **keys, assets=["young"])
    kept = np.concatenate([changes[1:20], changes[51:]])
    dropped = process(write, **keys, assets=["young"], missing="drop").sources.training
    assert dropped.vol == pytest.approx(kept.std(ddof=1) * 12**0.5, rel=1e-5)

    scenario_file("s.csv", returns(10), Spare=[None, *["1.5"] * 29])
    assert any('"Spare", which is incomplete' in note for note in prepare(write("a.toml", FILE)).sources.whole.notes)


def test_a_key_chooses_the_column_of_a_curve(cli, write):
    write("curve.csv", "Month,Open,Settle\nJAN 27,,3.5\nFEB 27,3.3,3.25\n")
    with pytest.raises(tg.InputError, match='column = "Settle"'):
        prepare("storage", ["process.steps=1", "process.forward=curve.csv"])
    curve = prepare(
        "storage", ["process.steps=1", "process.forward={file='curve.csv', column='settle'}"]
    ).sources.training
    assert curve.forward.tolist() == [3.5, 3.25] and "2027-01-01 to 2027-02-01" in curve.notes[0]


def test_negative_prices_from_a_history_to_a_replay(cli, write, small):
    hours = np.arange("2024-05-01T00", "2024-05-06T00", dtype="datetime64[h]")
    write_table("power.csv", {"time": hours, "price": np.random.default_rng(0).normal(5, 20, 120)})
    process(write, kind="history", file="power.csv", model="additive", steps=4)
    assert "daily shape" in cli("run", "p.toml", "--out", "run", *small)
    assert cli.json("evaluate", "run", "--replay")["windows"] == 4
