import math
import re
import shutil
from pathlib import Path

import pytest

from torchgal.cli import main
from torchgal.cli.job import prepare

SALE = """import torchgal as tg


def sell(t, seen, sold, date):
    return (date == t).to(sold)


def on(market, risk=None, *, units: float = 1.0):
    allowed = tg.Stop()
    money = lambda share, path: units * (share * path.price).sum(dim=1)
    problem = tg.Problem(maximize=(risk or tg.Mean()).of(money), allowed=allowed)
    return problem, tg.Family(sell, within=allowed, date=[0, 1, 2])


def whole(drift=0.1, units=1.0):
    market = tg.GBM(10.0, drift, 0.2, 2)
    return *on(market, units=units), market
"""
OPTIONS = "[training]\nscenarios = 128\n[evaluation]\nscenarios = 4096\n"
MARKET = '[process]\nkind = "gbm"\nstart = 10\ndrift = 0.1\nvol = 0.2\nsteps = 2\n'


def test_an_own_problem_gets_every_command_wherever_it_moves(cli, write, monkeypatch):
    write("project/sale.py", SALE)
    write("project/a.toml", f'problem = "sale:whole"\n[terms]\ndrift = 0.1\nunits = 2\n{OPTIONS}')
    cli("run", "project/a.toml", "--out", "project/run")
    shutil.move("project", "moved")
    monkeypatch.chdir("moved/run")
    worth = 20 * math.exp(0.2)  # it is best to sell last
    assert cli.json("evaluate", ".")["policy"]["estimate"] == pytest.approx(worth, rel=2e-3)
    changed = cli.json("evaluate", ".", "--set", "terms.drift=-0.1")["changed"]["estimate"]
    assert changed == pytest.approx(20 * math.exp(-0.2), rel=2e-3)  # the saved policy still sells last
    slopes = cli.json("evaluate", ".", "--sensitivity", "terms.drift")["sensitivities"]
    assert slopes["terms.drift"]["derivative"]["estimate"] == pytest.approx(2 * worth, rel=2e-3)
    assert "leaves the scenarios as they are" in cli.refuses("evaluate", ".", "--set", "terms.units=3")
    assert "leaves the scenarios as they are" in cli.refuses("evaluate", ".", "--sensitivity", "terms.units")
    history = write("h.csv", "date,price\n0,10\n1,11\n2,9\n")
    assert cli.json("decide", ".", "--history", history)["decision"] == pytest.approx({"share stopped": 1}, abs=1e-6)


def test_it_is_given_what_it_accepts(cli, write):
    write("sale.py", SALE)
    path = write("configs/a.toml", f'problem = "sale:on"\n{MARKET}[objective]\nkind = "cvar"\ntail = 0.1\n')
    assert prepare(path).problem.maximize.tail == 0.1
    for settings, told in [
        (["terms.unit=2"], 'did you mean "units"'),
        (["terms.units=many"], "must be a number"),
        (["problem=sale:wole"], 'did you mean "whole"'),
        (["problem=sail:on"], "no sail.py"),
        (["problem=dir/sale.py:on"], "contract:make"),
        (["problem=sale:whole"], "[objective] has no effect"),
        (["process="], "lacks market"),
    ]:
        assert told in cli.refuses("run", path, "--out", "run", *(f"--set={each}" for each in settings))


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("(date == t)", "(dates == t)", "line 5: NameError"),
        ("(date == t)", "(seen.prise > date)", 'line 5: unknown variable "prise"'),
        ("def sell(", "def sell((", "line 4: SyntaxError"),
        ("import torchgal as tg", "import torchgall as tg", "line 1: ModuleNotFoundError"),
        ("tg.Stop()", "tg.Stop(-1)", "line 9: first_date"),
        ("sum(dim=1)", "sum(dim=7)", "line 10: "),
    ],
)
def test_errors_in_a_module_get_file_and_line(cli, write, old, new, told):
    write("sale.py", SALE.replace(old, new))
    path = write("a.toml", f'problem = "sale:on"\n{MARKET}')
    assert f"sale.py, {told}" in cli.refuses("run", path, "--out", "run")


def test_the_traceback_is_there_on_request(cli, write, monkeypatch):
    write("sale.py", "1 / 0")
    monkeypatch.setenv("TORCHGAL_TRACEBACK", "1")
    assert main(["run", str(write("a.toml", 'problem = "sale:on"')), "--out", "run"]) == 2
    assert "Traceback" in cli.capsys.readouterr().err


def test_a_module_must_not_shadow_one_of_python(cli, write):
    write("json.py", SALE)
    assert "another name" in cli.refuses("run", write("a.toml", 'problem = "json:whole"'), "--out", "run")
    assert not Path("run").exists()


def test_the_examples_of_the_manual_run(cli, write, small):
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text()
    config = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)[0]
    assert "Higher is better" in cli("run", write("swing.toml", config), "--out", "swing", *small)
    write("sale.py", re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0])
    assert "level=" in cli(
        "run", "swing.toml", "--out", "sale", *small, "--set", "problem=sale:make", "--set", "terms="
    )
