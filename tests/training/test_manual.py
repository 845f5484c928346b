"""The code in the manual's page on training runs, and does what the page says."""

import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "training.md"


def test_the_examples_run():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    quota = names["policy"].fit.constraints["quota"]
    assert quota["level"] == pytest.approx(1.5) and quota["multiplier"] > 0
    fit, refined = names["fit"], names["refined"].fit
    assert fit.converged and names["policy"].fit.objective - fit.objective <= fit.gap < 1e-4 * fit.objective
    assert refined.scenarios == 11 * 2048 and refined.constraints["quota"].level == pytest.approx(1.5)
    assert names["weights"].sum() == pytest.approx(1) and names["loss"] < 0.7
