"""The options of an evaluation, checked."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch

from torchgal.errors import InputError, check_choice, check_count, check_number
from torchgal.estimation.plan import Sampling
from torchgal.scenarios import Precision, Scenarios


def sampling_options(
    *,
    scenarios: int | None = None,
    precision: float | None = None,
    sampling: str = "auto",
    seed: int = 0,
    pilot: Scenarios | None = None,
    dtype: torch.dtype | str = torch.float64,
    device: torch.device | str = "cpu",
) -> Sampling:
    """Return the checked options of ``evaluate``."""
    check_choice("sampling for evaluation", sampling, ("auto", "plain"))
    if pilot is not None and not isinstance(pilot, Scenarios):
        raise InputError(f"pilot must be Scenarios, such as those of training, not a {type(pilot).__name__}")
    if scenarios is not None and precision is not None:
        raise InputError("give a number of scenarios or a precision, not both")
    return Sampling(
        sampling,
        None if scenarios is None else check_count("the number of evaluation scenarios", scenarios, least=2),
        None if precision is None else check_number("precision", precision, above=0),
        check_count("seed", seed, least=0),
        Precision.of(dtype, device),
        pilot,
    )


_OPTIONS = inspect.signature(sampling_options).parameters


def read_sampling(options: Mapping[str, Any]) -> Sampling:
    """Return the options of a call, naming the nearest known option to any that is unknown."""
    for name in options:
        check_choice("option of evaluation", name, _OPTIONS)
    return sampling_options(**options)
