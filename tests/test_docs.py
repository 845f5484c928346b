"""The manual's code runs and does what its pages say, and its links lead somewhere."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

from experiments import api_page, demo_picture
from torchgal.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

CLAIMS = {
    "README.md": lambda names: names["policy"].fit.converged,
    "docs/tutorial.md": lambda names: (
        names["result"].policy.reliable
        and names["certified"].relative_gap < 0.02
        and names["certified"].policy.estimate > names["result"].policy.estimate
        and names["quoted"].policy.bound < names["quoted"].baselines["black_scholes"].estimate
    ),
    "docs/reference.md": lambda names: names["policy"].fit.constraints["floor"].level == pytest.approx(90),
    "docs/extending.md": lambda names: (
        names["result"].policy.reliable and names["result"].policy.bound > 0 and names["result"].max_violation < 1e-12
    ),
    "docs/growth.md": lambda names: list(names["policy"].weights) == ["learned 1 (value to go)"],
    "docs/dual.md": lambda names: 0 < names["result"].relative_gap < 0.02,
    "docs/report.md": lambda names: Path("report.html").exists() and names["vega"].derivative.estimate > 0,
    "docs/linear.md": lambda names: (
        names["result"].relative_gap <= 2e-3
        and names["curve"][0] > names["curve"][-1]
        and names["mix"].fit.constraints["shortage"].level == pytest.approx(1.0)
        and len(names["mix"].active()[0]) > 1
    ),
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
        path = page.parent / target if target else page
        assert path.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_api_reference_is_up_to_date():
    current = api_page.PAGE.read_text(encoding="utf-8") == api_page.page()
    assert current, "a public name, signature or docstring has changed; run: python -m experiments.api_page"


def test_the_demo_prints_what_the_readme_shows(tmp_path, capsys):
    main(["run", "demo", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    shown = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    for line in filter(None, shown.splitlines()):
        words, numbers = re.sub(r"\d+\.\d+", "#", line).split(), re.findall(r"\d+\.\d+", line)
        found = re.search(r"\s+".join(re.escape(word).replace(r"\#", r"(\d+\.\d+)") for word in words), printed)
        assert found, f"the demo does not print {line!r}"
        # Another machine's rounding may lead to another sample, which moves a figure by a few standard errors.
        assert [float(each) for each in found.groups()] == pytest.approx([float(each) for each in numbers], abs=0.4), (
            "copy the demo's output into README.md, and run: python -m experiments.demo_picture"
        )
    single, mix = (set(line.get_ydata().round(6)) for line in demo_picture.picture(tmp_path).axes[0].lines)
    assert single == {10, 100} and len(mix) > 3


def test_the_examples_in_docstrings_hold():
    sources = [path for path in (ROOT / "torchgal").rglob("*.py") if ">>> " in path.read_text(encoding="utf-8")]
    modules = [importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)) for path in sources]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 5 and not any(result.failed for result in results)
