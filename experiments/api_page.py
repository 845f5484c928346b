"""Write docs/api.md from the signatures and docstrings of the public names.

    python -m experiments.api_page

The methods shown are those promised in tests/public_api.json, and all those of an interface that users subclass.
"""

import inspect
import json
import re
import textwrap
from collections import defaultdict
from pathlib import Path
from types import UnionType
from typing import Any, get_args

import torchgal as tg

ROOT = Path(__file__).parents[1]
PAGE, PROMISED = ROOT / "docs" / "api.md", ROOT / "tests" / "public_api.json"
WIDTH = 116

SECTIONS = {
    "Scenarios": ("scenarios",),
    "Files": ("files",),
    "Strategies": ("basis",),
    "What is allowed": ("feasible",),
    "Problems, risk measures and policies": ("model", "cli"),
    "Ready-made problems": ("problems",),
    "Training": ("training",),
    "Evaluation": ("estimation", "evaluation"),
    "The optimum": ("optimum",),
    "Reports": ("report",),
}
"""Each section's subpackages. A name from any other is listed last."""
LAST = "Checks, errors and other names"
NOT_CONSTRUCTED = ("Policy",)
"""Classes that only the library makes, so that their arguments are no promise."""

HEAD = """# API reference

Every public name, with its arguments and docstring. [The Python guide](reference.md) shows how they fit together, and
[the glossary](glossary.md) defines their words. `python -m experiments.api_page` writes this page; edit the docstrings."""


def public() -> dict[str, Any]:
    """Return the public classes and functions by name, with those of public modules as in "plots.fans"."""
    found = {}
    for name in tg.__all__:
        value = getattr(tg, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{each}": getattr(value, each) for each in value.__all__}
        else:
            found[name] = value
    return dict(sorted(found.items(), key=lambda pair: pair[0].lower()))


def section(name: str, value: Any) -> str:
    if name.startswith("check."):  # these come from several subpackages
        return LAST
    module = (get_args(value)[0] if isinstance(value, UnionType) else value).__module__
    return next((title for title, rooms in SECTIONS.items() if module.split(".")[1] in rooms), LAST)


def call(name: str, function: Any) -> str:
    """Return the signature as a block of code, without annotations or private arguments."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception has none
        return ""
    shown = [each.replace(annotation=each.empty) for each in found if each.name != "self" and each.name[0] != "_"]
    text = re.sub(r"<function (\S+) at \w+>", r"\1", f"{name}{inspect.Signature(shown)}")
    return f"```text\n{textwrap.fill(text, WIDTH, subsequent_indent='    ', break_long_words=False)}\n```"


def prose(value: Any) -> str:
    """Return a docstring as Markdown, with its examples as code."""
    blocks = inspect.cleandoc(value.__doc__ or "").split("\n\n")
    return "\n\n".join(
        f"```pycon\n{block}\n```" if block.startswith(">>>") else re.sub("::$", ":", block.replace("``", "`"))
        for block in blocks
    )


def members(name: str, value: Any) -> list[str]:
    if inspect.isabstract(value):
        own = vars(value).items()
        return [key for key, each in own if key[0] != "_" and (inspect.isfunction(each) or isinstance(each, property))]
    promised = json.loads(PROMISED.read_text(encoding="utf-8"))
    return [key.removeprefix(f"{name}.") for key in promised if key.startswith(f"{name}.")]


def member(name: str, value: Any) -> str:
    """Return a method or a property as an item of a list."""
    arguments = call(name, value).removeprefix("```text\n").removesuffix("\n```") if callable(value) else name
    required = " (required)" if getattr(value, "__isabstractmethod__", False) else ""
    words = prose(value)
    return f"- `{arguments}`{required}" + (f": {textwrap.indent(words, '  ').lstrip()}" if words else "")


def entry(name: str, value: Any) -> str:
    if isinstance(value, UnionType):
        return f"### {name}\n\nAny of {', '.join(f'`{each.__name__}`' for each in get_args(value))}."
    items = "\n".join(member(each, getattr(value, each)) for each in members(name, value))
    signature = "" if inspect.isabstract(value) or name in NOT_CONSTRUCTED else call(f"tg.{name}", value)
    return "\n\n".join(part for part in (f"### {name}", signature, prose(value), items) if part)


def page() -> str:
    sections = defaultdict(dict)
    for name, value in public().items():
        sections[section(name, value)][name] = value
    titles = [title for title in (*SECTIONS, LAST) if title in sections]
    index = ["| Section | Names |", "|---|---|"]
    body = []
    for title in titles:
        index.append(f"| [{title}](#{anchor(title)}) | {', '.join(f'`{name}`' for name in sections[title])} |")
        body += [f"## {title}", *(entry(name, value) for name, value in sections[title].items())]
    return "\n\n".join([HEAD, "\n".join(index), *body]) + "\n"


def anchor(title: str) -> str:
    return title.lower().replace(",", "").replace(" ", "-")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
