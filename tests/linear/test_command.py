"""A model of one's own from the command line: everything is called by its name."""

import csv
import json

import pytest
from linear.systems import valley_optimum

from torchgal.cli import main

OWN = """
from linear.systems import problem_of, rain, valley

def make():
    law = rain()
    return problem_of(valley(law)), None, law
"""
CONFIG = 'problem = "own_valley:make"\n[basis]\ngrow = true\n[evaluation]\noptimum = "auto"\n'


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("valley")
    (folder / "own_valley.py").write_text(OWN)
    (folder / "valley.toml").write_text(CONFIG)
    assert main(["run", str(folder / "valley.toml"), "--out", str(folder / "run")]) == 0
    return folder / "run"


def test_the_result_is_certified_and_has_water_values(run):
    result = json.loads((run / "result.json").read_text())
    assert result["optimum"]["method"] == "cuts" and result["optimum"]["bound"] == pytest.approx(valley_optimum())
    assert result["relative_gap"] < 1e-6 and list(result["marginal_values"]) == ["stored upper", "stored lower"]


def test_an_export_has_a_column_for_each_name_and_balances(run, tmp_path):
    assert main(["export", str(run), "--out", str(tmp_path / "plan.csv")]) == 0
    with (tmp_path / "plan.csv").open(newline="") as file:
        today, tomorrow, *_ = csv.DictReader(file)
    names = ("state stored upper", "inflow 1", "decision turbined upper", "decision spilled 1")
    flows = [float(today[name]) for name in names]
    assert float(tomorrow[names[0]]) == pytest.approx(flows[0] + flows[1] - flows[2] - flows[3])


def test_the_report_draws_marginal_values_by_name(run):
    assert main(["report", str(run)]) == 0
    page = (run / "report.html").read_text(encoding="utf-8")
    assert "stored upper" in page and "turbined lower" in page and "Marginal value" in page
