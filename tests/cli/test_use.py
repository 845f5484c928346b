"""What is done with a saved policy: decide, export, what if."""

import json

import numpy as np
import pytest

import torchgal as tg
from torchgal.files import read_table


def test_decide_and_export_agree_with_the_simulation(cli, swing, write):
    cli("export", swing, "--out", "out.csv", "--scenarios", 20)
    table = read_table("out.csv")
    price, volume = table.column("price"), table.column("decision volume")
    assert volume == pytest.approx(tg.load(swing).decisions(tg.Scenarios({"price": price})).numpy())
    assert "--overwrite" in cli.refuses("export", swing, "--out", "out.csv")
    row = int(price[:, 1].argmax())
    assert cli.json("decide", swing)["decision"]["volume"] == pytest.approx(volume[row, 0])
    for t in range(5):
        history = write("h.csv", "date;Close\n" + "".join(f"{at};{p}\n" for at, p in enumerate(price[row, : t + 1])))
        told = cli.json("decide", swing, "--history", history)
        assert (told["date"], told["bound_applies"]) == (t, True)
        assert told["decision"]["volume"] == pytest.approx(volume[row, t])
        assert told["own_state"]["volume so far"] == pytest.approx(volume[row, :t].sum())


def test_an_actual_state_moves_the_decision_and_voids_the_bound(cli, swing, write):
    words = ["decide", swing, "--history", write("h.csv", "price\n1.05\n0.9\n1.6\n"), "--actual"]
    told = cli.json(*words, "volume_so_far=1.1")
    assert told["decision"]["volume"] == pytest.approx(1.5 - 1.1 - 2 * 0.1) and told["planned"]["volume"] > 0.5
    assert not told["bound_applies"] and "no longer applies" in cli(*words, "1.1")
    assert "allows no decision" in cli.refuses(*words, "1.4")
    assert "like 1250.5" in cli.refuses(*words, "1,1")
    assert "volume_so_far=VALUE" in cli.refuses(*words, "1", "2")


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("date,price\n2,1.05\n", "starts at date 2"),
        ("date,price\n0,1.05\n1,1\n3,1\n", "skips from 1 to 3"),
        ("date,price\n0,1.05\n2,1\n", "skips from 0 to 2"),
        ("date,price\n2024-01-01,1.05\n2024-04-01,1\n2024-10-01,1\n", "skips from"),
        ("date,price\n0,1.05\n1,NA\n2,1\n", "is missing; fill it in\n"),
        ("date,bid,ask\n0,1,1\n", "columns.NAME"),
        ("price\n" + "1\n" * 6, "past the policy's last date"),
    ],
)
def test_histories_that_would_mislead_are_refused(cli, swing, write, text, told):
    assert told in cli.refuses("decide", swing, "--history", write("h.csv", text))


def test_a_history_in_other_units_is_flagged(cli, swing, write):
    told = cli.json("decide", swing, "--history", write("h.csv", "price\n105\n110\n"))
    assert not told["bound_applies"] and "not trained for this" in " ".join(told["warnings"])


def test_assets_are_matched_by_name(cli, write, small):
    cli("run", "consumption", "--out", "run", *small, "--set", "terms.mixes=3", "--set", "terms.cost=0")
    first = cli.json("decide", "run")["decision"]
    history = write("h.csv", "date,Stocks,cash,bonds\n0,1,1,1\n1,1.2,1.02,0.9\n")
    told = cli.json("decide", "run", "--history", history, "--actual", "stocks=1", "cash=2", "bonds=3")
    grown = {"cash": 1.02 * first["cash"], "bonds": 0.9 * first["bonds"], "stocks": 1.2 * first["stocks"]}
    assert told["own_state"] == pytest.approx(grown) and sum(told["decision"].values()) == pytest.approx(6)
    assert told["actual_state"] == {"cash": 2, "bonds": 3, "stocks": 1}


def test_what_if_keeps_the_rules_of_the_original_config(cli):
    settings = [
        "process.steps=4",
        "training.scenarios=256",
        "evaluation.scenarios=1000",
        "objective.kind=entropic",
        "objective.risk_aversion=0.1",
    ]
    cli("run", "hedging", "--out", "run", *(f"--set={each}" for each in settings))
    with open("run/result.json") as file:
        before = json.load(file)
    answer = cli.json("evaluate", "run", "--set", "process.vol=0.3")
    markets = [tg.GBM(100.0, 0.0, vol, 4, 100) for vol in (0.2, 0.3)]
    direct = tg.what_if(tg.load("run"), *markets, scenarios=1000, sampling="plain")
    assert answer["changed"]["estimate"] == direct.changed.estimate and answer["difference"]["low"] > 0
    with open("run/result.json") as file:
        assert json.load(file) == before
    assert "train again" in cli.refuses("evaluate", "run", "--set", "terms.strike=90")
    assert "dates" in cli.refuses("evaluate", "run", "--set", "process.steps=5")
    assert "needs a history" in cli.refuses("evaluate", "run", "--replay")
    assert 'did you mean "process.start"' in cli.refuses("evaluate", "run", "--sensitivity", "process.strat")


def test_sensitivities_to_a_list_and_to_one_of_its_numbers(cli, write):
    settings = [
        "objective.kind=mean",
        "process.drift=[0.0, 0.1]",
        "process.vol=0.05",
        "terms.mixes=2",
        "training.scenarios=64",
        "evaluation.scenarios=4000",
    ]
    cli("run", "portfolio", "--out", "run", *(f"--set={each}" for each in settings))
    seen = cli.json("decide", "run", "--history", write("h.csv", "date,Asset 2,Asset 1\n0,1,1\n1,1.1,1.0\n"))["seen"]
    assert seen == {"price": [1.0, 1.1]}
    keys = ["process.drift", "process.drift.1", "process.drift.2"]
    found = cli.json("evaluate", "run", *(f"--sensitivity={key}" for key in keys), "--step", 0.01)["sensitivities"]
    slopes = [found[key]["derivative"]["estimate"] for key in keys]
    assert slopes == pytest.approx(np.exp(0.4) * np.array([0.4, 0, 4]), rel=0.01, abs=1e-4)
