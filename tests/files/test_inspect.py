import io
import json

from torchgal.cli.inspect import inspect_file


def test_json(text_file, capsys):
    inspect_file(text_file("scenario,t,x\n1,0,1\n1,1,2\n2,0,3\n2,1,6\n"), {}, as_json=True)
    facts = {"scenarios": 2, "dates": 2, "variables": ["x"], "mean": {"x": 3}, "layout": "long", "notes": []}
    assert json.loads(capsys.readouterr().out) == facts


def test_summary_is_safe_for_any_terminal(text_file, monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    inspect_file(text_file("t,é\x1b[2J\n0,1\n1,NA\n2,4\n"), {"missing": "drop"}, as_json=False)
    terminal.seek(0)
    shown = terminal.read()
    assert "history" in shown and "2.5" in shown and "line 3" in shown
    assert r"\xe9\x1b[2J" in shown
