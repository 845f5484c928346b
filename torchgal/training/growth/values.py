"""Asking for a value to go, at the prices that the present mix puts on the constraints."""

import numpy as np
import torch

from torchgal.basis import Learned
from torchgal.dynamic import Brief, ValueToGo, suited
from torchgal.training.solving.criterion import Criterion
from torchgal.training.solving.fitting import Fitter, Mix

RISE = 8.0
"""While no mix meets a constraint, its multiplier says nothing, so its price is raised this many times at each ask."""
SAME = 0.02
"""Prices within this share of those of an earlier ask would give the same rule."""


def reprices(fitter: Fitter) -> bool:
    """Say whether the value to go prices the problem's constraints."""
    kind = suited(fitter.problem, fitter.sources["training"])
    return kind is not None and kind.prices_constraints(fitter.problem)


def _asked(fitter: Fitter) -> list[list[float]]:
    return list(fitter.journal.results.get("prices", {}).values())


def _prices(fitter: Fitter, mix: Mix | None) -> list[float]:
    """Return what one unit of each constraint's money is worth in the objective's (Dantzig and Wolfe 1960)."""
    problem = fitter.problem
    if mix is None or not problem.constraints:
        return [0.0] * len(problem.constraints)
    sample, criterion = fitter.sample("training", mix.basis, mix.tilts), Criterion(problem)
    losses = sample.losses(mix.weights)
    values, sizes = sample.values(losses), losses.std(dim=1, correction=0) + 0.01 * losses.abs().mean(dim=1)
    rates = mix.solution.multipliers @ criterion.jacobian(values)
    prices, count = (rates[1:] / rates[0]).nan_to_num().clamp(min=0), len(problem.measures)
    natural = (sizes[0] / sizes[1:count]).nan_to_num(nan=1.0, posinf=1.0).clamp(min=1e-300)
    highest = torch.tensor([[0.0] * (count - 1), *_asked(fitter)], dtype=torch.float64).amax(dim=0).to(prices)
    return prices.minimum(torch.maximum(natural, RISE * highest)).tolist()


def still_priced(fitter: Fitter, mix: Mix) -> bool:
    """Say whether the mix's prices differ from all at which a value to go was made."""
    prices = _prices(fitter, mix)
    return not any(np.allclose(prices, each, rtol=SAME, atol=0) for each in _asked(fitter))


def propose_value(fitter: Fitter, kind: type[ValueToGo], mix: Mix | None, name: str, seed: int) -> Learned | None:
    """Return the rule of a value to go at the mix's prices. A long fit is checkpointed as it goes."""
    journal, settings, key = fitter.journal, fitter.settings, f"{name}/fit"
    brief = Brief(
        _prices(fitter, mix) if kind.prices_constraints(fitter.problem) else [],
        settings.gap,
        settings.effort,
        saved=journal.results.get(key),
        save=lambda state: journal.put(key, state()),
        log=lambda scalars: journal.log(scalars, 1),
    )
    rule = kind.grown(fitter.problem, fitter.sources["training"], seed, brief).rule(name)
    journal.results.pop(key, None)
    if brief.multipliers:
        journal.results.setdefault("prices", {})[name] = brief.multipliers
    return rule
