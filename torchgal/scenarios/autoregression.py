"""A process fitted to bare paths: each date's variables are linear in the last date's, plus normal noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.scenarios.fixed import Scenarios
from torchgal.scenarios.process import Process, State

NAME = "a normal autoregression fitted to the scenarios date by date, in logarithms where they are positive"
PATHS_PER_NUMBER, MOST_PATHS = 20, 2**15
"""A regression needs this many paths for each number that it reads, and gains nothing that shows from more than the most."""
NEGLIGIBLE = 1e-10
"""Directions with less than this share of the largest variance are constant."""


class _Regression(NamedTuple):
    """Today's numbers are mean + (yesterday's − centre) · slopes + shocks · root."""

    centre: Tensor
    mean: Tensor
    slopes: Tensor
    root: Tensor


def _regress(before: Tensor, after: Tensor, weights: Tensor) -> _Regression:
    centre, mean, rows = weights @ before, weights @ after, weights.sqrt()[:, None]
    x, y = (before - centre) * rows, (after - mean) * rows
    spread = x.norm(dim=0)
    scale = spread.reciprocal().where(spread > NEGLIGIBLE * centre.abs(), 0.0)
    slopes = scale[:, None] * (torch.linalg.pinv(x * scale, rtol=NEGLIGIBLE**0.5) @ y)
    _, sizes, directions = torch.linalg.svd(y - x @ slopes, full_matrices=False)
    return _Regression(centre, mean, slopes, sizes[:, None] * directions)


def autoregression(scenarios: Scenarios) -> Process:
    """Return the model that ``NAME`` describes, or refuse scenarios that it cannot stand for."""
    batch = scenarios.take(0, min(len(scenarios), MOST_PATHS)).double()
    shapes = {name: values.shape[2:] for name, values in batch.values.items()}
    paths = torch.cat([values.reshape(batch.dates, len(batch), -1) for values in batch.values.values()], dim=2)
    varying, logged = (paths != paths[:, :1]).any(dim=1), (paths > 0).all(dim=1).all(dim=0)
    if len(batch) < PATHS_PER_NUMBER * (factors := int(varying.any(dim=0).sum())) or not factors or batch.dates < 2:
        raise InputError(f"{len(batch):,} scenarios are too few for a model of {factors} random numbers a date")
    if (varying.any(dim=0) & (paths == paths.round()).all(dim=1).all(dim=0)).any():
        raise InputError("a variable in whole numbers is no normal autoregression")
    numbers, weights = paths.log().where(logged, paths), batch.log_weights().softmax(dim=0)
    fits = [_regress(numbers[max(t - 1, 0)] * (t > 0), numbers[t], weights) for t in range(batch.dates)]

    def variables(flat: Tensor) -> State:
        parts = (
            flat.exp().where(logged.to(flat.device), flat).split([shape.numel() for shape in shapes.values()], dim=1)
        )
        return {name: part.reshape(-1, *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    def step(t: int, state: State, shock: Tensor) -> State:
        before = torch.cat([state[name].reshape(len(shock), -1) for name in shapes], dim=1)
        centre, mean, slopes, root = (each.to(before) for each in fits[t])
        return variables(
            mean + (before.log().where(logged.to(before.device), before) - centre) @ slopes + shock @ root[:factors]
        )

    start = {name: value[0] for name, value in variables(fits[0].mean[None]).items()}
    process = Process(
        start,
        step,
        batch.dates - 1,
        factors=factors,
        random_start=bool(varying[0].any()),
        steps_per_year=scenarios.steps_per_year,
    )
    process.labels = dict(scenarios.labels)
    return process
