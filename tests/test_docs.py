"""The manual's code runs and does what its pages say, and its links lead somewhere."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

CLAIMS = {
    "README.md": lambda names: names["policy"].fit.converged,
    "docs/tutorial.md": lambda names: (
        names["result"].policy.reliable
        and names["certified"].relative_gap < 0.02
        and names["certified"].policy.estimate > names["result"].policy.estimate
    ),
    "docs/reference.md": lambda names: names["policy"].fit.constraints["floor"]["level"] == pytest.approx(90),
    "docs/growth.md": lambda names: list(names["policy"].weights) == ["learned 1 (value to go)"],
    "docs/dual.md": lambda names: 0 < names["result"].relative_gap < 0.02,
    "docs/report.md": lambda names: Path("report.html").exists() and names["vega"].derivative.estimate > 0,
    "docs/trees.md": lambda names: names["optimum"].method == "trees",
    "docs/bounds.md": lambda names: names["result"].policy.reliable and names["result"].policy.stderr <= 1e-4,
}


@pytest.mark.parametrize("page", CLAIMS)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    assert CLAIMS[page](names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_pages_and_headings(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        text = (page.parent / target if target else page).read_text(encoding="utf-8")
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_examples_in_docstrings_hold():
    sources = [path for path in (ROOT / "torchgal").rglob("*.py") if ">>> " in path.read_text(encoding="utf-8")]
    modules = [importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)) for path in sources]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 5 and not any(result.failed for result in results)
