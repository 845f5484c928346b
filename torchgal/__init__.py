"""Decisions over time under uncertainty: Galerkin training in PyTorch, with bounds that hold.

The names here are the public API. They load on first use, so that the command starts without waiting for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": "InputError",
    "scenarios": "Finite GBM Heston JumpDiffusion MeanReverting MultiFactor Process Scenarios Simulator Source VEqCGARCH "
    "from_history history_windows",
    "feasible": "Band Budget Interval Linear SelfFinancing Statement Steering Stop",
    "basis": "Basis Decisions Family FixedMixes Rule Search grid",
    "model": "Affine CVaR Constraint Entropic Exponential Free Mean NonNegative Policy Power Problem Risk Simplex WeightLayer",
    "training": "MirrorDescent ProjectedSGD simulate",
    "gap": "train",
    "estimation": "Estimate",
    "evaluation": "Result compare evaluate marginal_values sensitivity what_if",
    "frontiers": "frontier",
    "optimum": "bound_optimum tree_policy",
    "files": "Calendar as_levels read_table",
    "report": "write_report",
    "cli.runs": "load",
    "scenarios.preview": "preview",
}
_MODULES = {"check": "check", "plots": "report.plots", "problems": "problems"}

__all__ = sorted([*_MODULES, *" ".join(_HOMES.values()).split()])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"torchgal.{_MODULES[name]}")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(import_module(f"torchgal.{home}"), name)
            return globals()[name]
    raise AttributeError(f"torchgal has no {name!r}")


def __dir__() -> list[str]:
    return __all__


if TYPE_CHECKING:
    from torchgal import check, problems
    from torchgal.basis import Basis, Decisions, Family, FixedMixes, Rule, Search, grid
    from torchgal.cli.runs import load
    from torchgal.errors import InputError
    from torchgal.estimation import Estimate
    from torchgal.evaluation import Result, compare, evaluate, marginal_values, sensitivity, what_if
    from torchgal.feasible import Band, Budget, Interval, Linear, SelfFinancing, Statement, Steering, Stop
    from torchgal.files import Calendar, as_levels, read_table
    from torchgal.frontiers import frontier
    from torchgal.gap import train
    from torchgal.model import (
        Affine,
        Constraint,
        CVaR,
        Entropic,
        Exponential,
        Free,
        Mean,
        NonNegative,
        Policy,
        Power,
        Problem,
        Risk,
        Simplex,
        WeightLayer,
    )
    from torchgal.optimum import bound_optimum, tree_policy
    from torchgal.report import plots, write_report
    from torchgal.scenarios import (
        GBM,
        Finite,
        Heston,
        JumpDiffusion,
        MeanReverting,
        MultiFactor,
        Process,
        Scenarios,
        Simulator,
        Source,
        VEqCGARCH,
        from_history,
        history_windows,
    )
    from torchgal.scenarios.preview import preview
    from torchgal.training import MirrorDescent, ProjectedSGD, simulate
