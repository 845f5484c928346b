"""Rare upside: gains that a sample is likely to miss, so that a bound on the optimum from it would be too modest.

Scenarios that visit the tails are run under trial strategies, and each counts for its best. What those outcomes add
beyond the level that the sample surely reaches is the allowance, by which the bound is widened.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.basis import Strategies
from torchgal.errors import InputError
from torchgal.estimation import stressed
from torchgal.model import Mean, Measure, Problem, Risk
from torchgal.optimum.trials import Disagreement, best_losses
from torchgal.scenarios import Batch, Process, derive_seed, generator, stream
from torchgal.scenarios.branching import branch

SURELY_MET = 5.0
"""An event that a sample should meet this many times is missed in under 1% of samples."""
MATERIAL = 0.005
"""The allowance is a rough figure, so one above both the standard error and this share of the value voids the bound."""
FINITE_PROBE = 4096


@dataclass(frozen=True)
class Upside:
    """The ``allowance`` in units of money, or the ``fault`` that kept the tails from being searched."""

    allowance: float = 0.0
    fault: str | None = None

    def doubt(self, value: float, error: float) -> str | None:
        """Say why a bound with this value and standard error, both in money, cannot be trusted; or return None."""
        if self.fault is not None:
            return f"its tails could not be checked on stressed scenarios ({self.fault})"
        if self.allowance > max(error, MATERIAL * abs(value)):
            return (
                f"stressed scenarios show rare gains, worth about {self.allowance:.2g}, that its sample may have missed"
            )
        return None


def rare_upside(
    problem: Problem,
    process: Process,
    priced: Sequence[tuple[Measure, float]],
    draws: float,
    seed: int,
    reach: float = math.inf,
    trials: Strategies | None = None,
) -> Upside:
    """Return what a sample of ``draws`` shocks at each date may miss, of measures that are each ``priced`` in the bound.

    Where each decision takes a solve, a few good ``trials`` can stand in for the usual many.
    """
    seed = derive_seed(seed, "upside")
    try:
        probe = stressed(stream(process, 1, seed), seed, problem.decision_work) or rare_outcomes(process, seed)
        losses = best_losses(problem, [measure for measure, _ in priced], probe, reach, trials)
    except Disagreement:
        raise
    except InputError as error:  # the scenarios are absurd by design, so a failure on them is no error
        return Upside(fault=str(error).split(";")[0])
    log_prob, share = probe.log_weights().log_softmax(dim=0), min(SURELY_MET / draws, 0.5)
    allowance = sum(
        price * _beyond(measure.risk, loss, log_prob, share)
        for (measure, price), loss in zip(priced, losses, strict=True)
    )
    return Upside(allowance) if math.isfinite(allowance) else Upside(fault="the money is not finite there")


def _beyond(risk: Risk, loss: Tensor, log_prob: Tensor, share: float) -> float:
    """Return by how much the risk rises if the best ``share`` of the outcomes are no better than the next."""
    loss = loss.clamp(max=loss.where(loss.isfinite(), -math.inf).max())  # a trial may be ruinous where a policy is not
    ordered, order = loss.sort()
    edge = ordered[int((log_prob[order].exp().cumsum(dim=0) < share).sum())]
    rises = (float(each.value(loss.clamp(min=edge), log_prob) - each.value(loss, log_prob)) for each in (risk, Mean()))
    return max(next(filter(math.isfinite, rises), math.inf), 0.0)


def rare_outcomes(process: Process, seed: int, count: int = FINITE_PROBE) -> Batch:
    """Return weighted scenarios of a finite law that each take, at one random date, any possible outcome alike."""
    rows, random = torch.arange(count), generator(seed, "rare outcomes")
    state = process.initial(len(rows), torch.zeros(1, dtype=torch.float64))
    states, ratios = [] if process.random_start else [state], []
    # One part in draws + 1 has no such date, which keeps every weight below that number.
    odd_date = process.dates - 1 - torch.randint(process.draws + 1, rows.shape, generator=random)
    for t in range(len(states), process.dates):
        branches = branch(process, t, state)
        law, possible = branches.probabilities, (branches.probabilities > 0).double()
        even = possible / possible.sum(dim=1, keepdim=True)
        pick = torch.multinomial(even.where((odd_date == t)[:, None], law), 1, generator=random)[:, 0]
        ratios.append(even[rows, pick] / law[rows, pick])
        states.append(state := branches.chosen(rows, pick))
    log_weight = -((1 + torch.stack(ratios).sum(dim=0)) / (process.draws + 1)).log()
    return Batch({name: torch.stack([each[name] for each in states]) for name in state}, rows, log_weight)
