"""The options of ``train``, checked and with their defaults filled in."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchgal.errors import InputError, check_choice, check_count, check_number
from torchgal.estimation import Sampling, read_sampling
from torchgal.model import Problem
from torchgal.scenarios import Precision, Scenarios, Source
from torchgal.scenarios.horizon import fewer_if_long

SCENARIOS = 2**13
"""Sobol points are best spread at a power of two, and this one leaves a fixed basis little sampling error."""
GROWTH_SCENARIOS = 2**15
"""Growth must tell near rivals apart, so it draws more, unless the horizon is over ``LONG_HORIZON`` dates."""
LONG_HORIZON = 128
DECIDED, FEWEST = 2**24, 2**11
"""By default a strategy decides at most about this many numbers on a sample, which still has this many scenarios."""


@dataclass(frozen=True)
class Settings:
    """``train`` describes these. ``numbers`` holds its dtype and device."""

    seed: int
    scenarios: int
    fresh: int
    sampling: str
    method: str
    batch_size: int
    max_steps: int
    grow: bool | str
    rounds: int
    gap: float | None
    effort: float
    margin: bool
    evaluation: Sampling
    numbers: Precision
    races: bool = False
    """Whether growth may stop at a smaller sample than ``scenarios``."""


def training_settings(
    source: Source,
    *,
    seed: int = 0,
    scenarios: int | None = None,
    sampling: str = "auto",
    method: str = "auto",
    batch_size: int = 256,
    max_steps: int = 2**16,
    grow: bool | str = False,
    rounds: int = 8,
    fresh: int = 0,
    gap: float | None = None,
    effort: float = 1.0,
    margin: str | None = None,
    evaluation: Mapping[str, Any] | None = None,
    dtype: torch.dtype | str = torch.float64,
    device: torch.device | str = "cpu",
) -> Settings:
    """Return the settings. This signature is the one list of the options, for ``train`` and for configs."""
    check_choice("sampling for training", sampling, ("auto", "sobol", "plain"))
    check_choice("training method", method, ("auto", "mirror", "sgd", "full"))
    if not isinstance(grow, bool) and grow not in ("search", "learn"):
        raise InputError(f'grow must be true, false, "search" or "learn", not {grow!r}')
    if gap is not None and not grow:
        raise InputError("a gap is what growth aims at; set grow to true as well, or leave gap out")
    check_choice("margin", "none" if margin is None else margin, ("auto", "none"))
    if not isinstance(evaluation, Mapping | None):
        raise InputError(f"evaluation must be a dict of the options of evaluate, not {evaluation!r:.60}")
    fresh = check_count("fresh, the number of fresh scenarios,", fresh, least=0)
    if isinstance(source, Scenarios):
        if fresh and not source.exact:
            raise InputError(
                "fixed scenarios cannot give fresh ones; leave fresh out, or train on a process or a Simulator"
            )
        scenarios, fresh = len(source), 0  # an exact law is the expectation already
    elif scenarios is None:
        scenarios = GROWTH_SCENARIOS if grow and source.dates <= LONG_HORIZON else SCENARIOS
        scenarios = fewer_if_long(scenarios, source.dates)
    return Settings(
        check_count("seed", seed, least=0),
        check_count("the number of training scenarios", scenarios),
        fresh,
        sampling,
        method,
        check_count("batch_size", batch_size),
        check_count("max_steps", max_steps),
        grow,
        check_count("rounds", rounds),
        None if gap is None else check_number("gap", gap, above=0, below=1),
        check_number("effort", effort, above=0),
        margin == "auto",
        read_sampling({"dtype": dtype, "device": device, **(evaluation or {})}),
        Precision.of(dtype, device),
    )


def affordable(problem: Problem, source: Source) -> int:
    """Return the most scenarios to draw by default, which matters where decisions are long or take a solve each."""
    if problem.allowed is None or (work := problem.allowed.decision_work()) == 1:
        return GROWTH_SCENARIOS
    return max(2 ** (max(DECIDED // (source.dates * work), 1).bit_length() - 1), FEWEST)


def read_options(problem: Problem, source: Source, options: dict[str, Any]) -> Settings:
    """Return the settings for the options of a call, naming the nearest known option to any that is unknown."""
    for option in options:
        check_choice("option of train", option, list(inspect.signature(training_settings).parameters)[1:])
    if options.get("margin") is None:
        options = options | {"margin": problem.margin}
    settings = training_settings(source, **options)
    if options.get("scenarios") is None and not isinstance(source, Scenarios):
        plain = settings.method == "auto" and settings.gap is None and not settings.fresh
        races = plain and settings.grow in (True, "learn")
        return replace(settings, scenarios=min(settings.scenarios, affordable(problem, source)), races=races)
    return settings
