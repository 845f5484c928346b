"""Runs of version 0.1.0 on files that today's rules read otherwise. Never write them again."""

import json
import shutil
from pathlib import Path

import pytest

from torchgal.cli import main
from torchgal.cli.runs import rebuild
from torchgal.store import RunFolder

STORED = Path(__file__).with_name("reading-1")
DIFFERENCES = {"monthly": "counts as one step", "daily": "252 dates, not 365", "paths": "unused column"}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_a_run_keeps_the_reading_that_trained_it(name, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "runs") / name
    before = json.loads((folder / "result.json").read_text())
    assert not main(["evaluate", str(folder)])
    after = json.loads((folder / "result.json").read_text())
    assert after["policy"]["estimate"] == pytest.approx(before["policy"]["estimate"], rel=1e-6)
    assert any(DIFFERENCES[name] in text for text in after["warnings"])


def test_a_new_run_reads_by_todays_rules(tmp_path):
    config = tmp_path / "daily.toml"
    process = f'kind = "history", model = "gbm", steps = 2, file = "{(STORED / "daily.csv").as_posix()}"'
    config.write_text(f'problem = "bermudan"\nprocess = {{ {process} }}\nterms.strike = 100\nbasis.grow = false')
    assert not main(["run", str(config), "--out", str(tmp_path / "run"), "--set", "evaluation.scenarios=256"])
    assert rebuild(RunFolder(tmp_path / "run")).sources.whole.steps_per_year == 365
