import re
from importlib import import_module

import pytest

import torchgal as tg
from experiments import paper, swing


def row(text, label):
    line = next(line for line in text.splitlines() if line.startswith(f"  {label} "))
    return [float(cell) for cell in re.findall(r"\d+\.\d+", line)]


def test_the_tables_of_swing_have_all_four_columns(capsys):
    paper.main(["swing", "--quick"])
    text = capsys.readouterr().out
    assert "Table 1." in text and "Table 2." in text and "Not comparable digit for digit" in text
    assert row(text, "paper, mean") == [0.5861, 0.5866, 0.5892, 0.5846]
    assert row(text, "ours, mean") == pytest.approx([0.62617] * 4, abs=0.05)
    *policies, lower = row(text, "ours, 99% bound")
    assert lower < min(policies)


def test_an_unknown_problem_is_refused(capsys):
    with pytest.raises(SystemExit):
        paper.main(["swnig"])
    assert "the choices are swing" in capsys.readouterr().err


def test_the_swing_script_draws_figure_1(tmp_path, capsys):
    swing.main(["--figure", str(tmp_path / "new" / "frontiers.png")])
    assert (tmp_path / "new" / "frontiers.png").read_bytes().startswith(b"\x89PNG")
    assert float(re.search(r"policy +([\d.]+)", capsys.readouterr().out)[1]) == pytest.approx(0.6294, abs=0.001)


@pytest.mark.parametrize("name", ["portfolio", "consumption"])
def test_the_mix_beats_its_best_ingredient(name, capsys, monkeypatch):
    monkeypatch.setattr(
        tg, "train", lambda *given, train=tg.train, **options: train(*given, **options | {"scenarios": 512})
    )
    import_module(f"experiments.{name}").main()
    assert float(re.search(r"gain over best basis +\S+ +\S+ +(\S+)", capsys.readouterr().out)[1]) > 0
