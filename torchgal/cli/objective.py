"""The section ``[objective]``: a run's risk measure."""

import inspect
from typing import Any

import torchgal as tg
from torchgal.cli.keys import Keys, checked, keys_of, within
from torchgal.errors import InputError, check_choice

_RISKS = {
    "mean": "Mean",
    "exponential": "Exponential",
    "entropic": "Entropic",
    "power": "Power",
    "cvar": "CVaR",
    "mean_cvar": "CVaR",
}


def risk_keys(kind: Any) -> Keys:
    """Return the keys of a kind of objective. "cvar" takes no weight, and "mean_cvar" needs one."""
    check_choice("objective.kind", kind, _RISKS)
    keys = keys_of(getattr(tg, _RISKS[kind]), without=("money", "weight") if kind == "cvar" else ("money",))
    if kind == "mean_cvar":
        keys["weight"] = keys["weight"].replace(default=inspect.Parameter.empty)
    return keys


def build_risk(section: dict[str, Any]) -> tg.Risk:
    given = dict(section)
    if "kind" not in given:
        raise InputError(f"[objective] lacks kind, which is one of: {', '.join(_RISKS)}")
    kind = given.pop("kind")
    given = checked("objective", given, risk_keys(kind))
    with within("objective"):
        return getattr(tg, _RISKS[kind])(**given)
