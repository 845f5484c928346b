import re
from pathlib import Path


def test_the_code_on_the_scenarios_page_runs():
    page, names = (Path(__file__).parents[2] / "docs" / "scenarios.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["replay"].scenarios == 46 and "bound nothing" in names["replay"].warnings[0]
    assert len(names["training"]) == len(names["evaluation"]) == 500
