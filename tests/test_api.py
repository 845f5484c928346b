"""The public surface. Everything listed here has been promised to users: add to it, but never remove or rename."""

import dataclasses
import inspect
import json
from pathlib import Path

import torchgal as tg
from torchgal.estimation import sampling_options
from torchgal.training.settings import training_settings

PROMISED = json.loads(Path(__file__).with_name("public_api.json").read_text())
MEMBERS = {
    "Policy": ["weights", "needs_history", "decisions", "live", "to_frame"],
    "Result": ["gap", "relative_gap", "why_no_gap", "with_optimum", "to_dict", "from_dict", "to_frame"],
    "Scenarios": ["split", "to_frame"],
    "Basis": ["select"],
    "Budget": ["wealth"],
    "Linear": ["states", "decisions", "total"],
    "Mean": ["of"],
    "Calendar": ["index"],
    "MultiFactor": ["variables_at"],
    "ProjectedSGD": ["average", "restart_average"],
}


def parameters(function):
    """Return the arguments as a caller sees them: ``*`` marks one that must be named, and ``=`` one that has a default."""
    found = inspect.signature(function).parameters.values()
    return [
        "*" * (each.kind == each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in found
        if each.name != "self" and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]


def surface():
    found = {"options of train": parameters(training_settings)[1:], "options of evaluate": parameters(sampling_options)}
    for name in tg.__all__:
        value = getattr(tg, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{each}": parameters(getattr(value, each)) for each in value.__all__}
        elif name in ("Estimate", "Result"):
            found[name] = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        else:
            found[name] = parameters(value) if callable(value) and name not in ("InputError", "Policy") else []
        for member in MEMBERS.get(name, []):
            found[f"{name}.{member}"] = parameters(part) if callable(part := getattr(value, member)) else []
    return found


def test_the_public_api_is_the_promised_one():
    assert surface() == PROMISED


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in tg.__all__ if f"`{name}`" not in page and f"`tg.{name}`" not in page] == []
