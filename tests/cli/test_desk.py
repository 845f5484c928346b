"""An energy desk's commands: tables, dates in outputs, and today's decision without a history."""

import base64
import csv
import re
import shutil
from pathlib import Path

import pytest

import torchgal as tg
from torchgal.cli import main

CONFIG = """
problem = "storage"
[process]
kind = "multi_factor"
calendar = { start = 2027-01-28, end = 2027-02-03 }
forward = "curve.csv"
vol = [1.5, 0.3]
reversion = [60.0, 0.0]
[terms]
capacity = 4
start_level = 2
final_level = 0
injection_rate = 1
withdrawal_rate = 1
[training]
scenarios = 256
[evaluation]
scenarios = 512
"""


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    (folder / "curve.csv").write_text("contract,price\nJan-27,30\nFeb-27,31\n")
    (folder / "store.toml").write_text(CONFIG)
    assert main(["run", str(folder / "store.toml"), "--out", str(folder / "run")]) == 0
    return folder


@pytest.fixture
def run(trained, cli, tmp_path):
    cli.capsys.readouterr()
    return shutil.copytree(trained, tmp_path / "desk") / "run"


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_tables_exports_and_the_report_carry_the_dates(cli, run):
    trading = cli.json("evaluate", run)["trading"]
    for table in ("deltas", "profile", "triggers"):
        cli("export", run, "--table", table, "--out", f"{table}.csv")
        assert list(rows(f"{table}.csv")[0]) == list(trading[table])
    assert [float(row["delta"]) for row in rows("deltas.csv")] == trading["deltas"]["delta"]
    cli("export", run, "--scenarios", 2, "--out", "paths.csv")
    dates = tg.Calendar("2027-01-28", "2027-02-03").labels
    assert [row["date"] for row in rows("profile.csv")] == dates == tg.read_table("paths.csv").date_labels
    cli("report", run)
    page = (run / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Extrinsic value", "Today, 2027-01-28,", "2027-02<", "Expected level"))
    drawn = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]*)', page)]
    assert sum("2027-01-28 to 2027-02-03" in svg for svg in drawn) >= 6


def test_a_decision_needs_only_todays_level_and_prices(cli, run, write):
    curve = write("today.csv", "contract;price\nFeb-27;31,5\n")
    today = ("decide", run, "--date", "2027-02-01", "--curve", curve, "--actual")
    cheap, dear = (cli.json(*today, "level=1", "--seen", f"price={price}") for price in (27, 36))
    assert (cheap["date"], cheap["label"], cheap["bound_applies"]) == (4, "2027-02-01", False)
    assert cheap["decision"]["injection"] > 0 > dear["decision"]["injection"]
    assert cheap["seen"]["factors"][0] < 0 < dear["seen"]["factors"][0]
    assert cli.json(*today, "3", "--seen", "27")["decision"] == {"injection": pytest.approx(-1)}  # it must end empty
    assert "do not fix all 2 factors" in cli("decide", run, "--date", 4, "--actual", 1, "--seen", 30)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("decide --date 2027-03-01 --actual 1 --seen 30", "the nearest is 2027-02-03"),
        ("decide --date Feb-27 --actual 1 --seen 30", "holds 3 dates"),
        ("decide --date 9 --actual 1 --seen 30", "ends at date 6"),
        ("decide --date 3 --seen 30", "--actual level=VALUE"),
        ("decide --date 3 --actual 1", "give --seen price=VALUE"),
        ("decide --date 3 --actual 1 --seen price=30,5", "a number like 31.25"),
        ("decide --date 6 --actual 3 --seen 30", "allows no decision at date 6"),
        ("decide --seen 30", "name it with --date"),
        ("export --table delta --out x.csv", '"deltas"'),
    ],
)
def test_bad_requests_are_refused(cli, run, words, message):
    command, *rest = words.split()
    assert message in cli.refuses(command, run, *rest)


def test_a_history_must_start_on_the_valuation_date(cli, run, write):
    history = write("past.csv", "date,price,factors 1,factors 2\n2027-01-29,30,0,0\n2027-01-30,30,0,0\n")
    assert "the run's date 0 is 2027-01-28" in cli.refuses("decide", run, "--history", history)


def test_the_tutorial_runs_from_the_curve_to_a_decision(cli, write):
    page = (Path(__file__).parents[2] / "docs" / "storage.md").read_text(encoding="utf-8")
    blocks = {kind: re.findall(f"```{kind}\n(.*?)```", page, re.DOTALL) for kind in ("csv", "toml", "sh", "python")}
    for name, text in zip(("curve.csv", "today.csv", "cavern.toml"), blocks["csv"] + blocks["toml"], strict=True):
        write(name, text)
    run, _, *rest = (line.split()[1:] for line in "".join(blocks["sh"]).splitlines())  # the report is tested above
    refusal = re.search(r"`--set (\S+)`:\n\n +(.*)", page)
    assert refusal[2] in cli.refuses(*run, "--set", refusal[1])
    quick = ["basis.grow=false", "evaluation.optimum=none", "training.scenarios=64", "evaluation.scenarios=256"]
    intrinsic = re.search(r"intrinsic value +([\d,.]+)", page)[1]
    assert f"intrinsic value {intrinsic}" in cli(*run, *(word for each in quick for word in ("--set", each)))
    printed = [cli(*words) for words in rest]
    assert "injection 1,080" in printed[-1] and "Warning" not in printed[-1] and len(rows("profile.csv")) == 183
    names = {}
    code = blocks["python"][0].replace("grow=True", "scenarios=64")
    exec(code.replace("evaluate(policy, market)", "evaluate(policy, market, scenarios=256)"), names)
    assert f"{names['result'].trading.intrinsic.estimate:,.2f}" == intrinsic
    assert float(names["decision"]) == pytest.approx(1080)
