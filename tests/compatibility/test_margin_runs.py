"""Runs that were stored with a margin open, and go on."""

import shutil

import pytest
from compatibility.make_margin import OPTIONS, STORED, arguments

import torchgal as tg


def test_a_stored_margin_loads_and_a_stopped_run_reaches_it(tmp_path):
    stored = tg.load(STORED / "finished", *arguments()[:2]).fit
    row = stored.constraints["quota"]
    assert row.margin > 0 and row.level == pytest.approx(1.5 - row.margin) and stored.margin_cost > 0
    folder = shutil.copytree(STORED / "stopped", tmp_path / "run")
    resumed = tg.train(*arguments(), run_dir=folder, resume=True, **OPTIONS).fit
    assert resumed.constraints["quota"].margin == pytest.approx(row.margin, rel=0.2)
