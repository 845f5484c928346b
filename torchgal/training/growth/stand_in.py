"""A value to go for one level under a risk that cannot be taken date by date: exponential utility stands in for it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgal.basis import Basis, Learned, simulate
from torchgal.dynamic import Brief, grid_kind, has_one_level
from torchgal.model import Entropic, Mean, Problem, Risk
from torchgal.scenarios import Source, derive_seed, stream

PATHS = 4096
AVERSIONS = (0.25, 0.5, 1.0, 2.0, 4.0)
"""Over the spread of the neutral rule's money, these are tried in turn, as long as each does better than the last."""


def needs_stand_in(problem: Problem, source: Source) -> bool:
    return problem.quote is None and problem.reported.risk.aversion_by_date() is None and has_one_level(problem, source)


@torch.no_grad()
def stand_in_rule(problem: Problem, source: Source, name: str, seed: int) -> Learned | None:
    """Return the rule of the aversion that does best, under the problem's own measure, on some scenarios of the source."""
    paths, aim = stream(source, PATHS, derive_seed(seed, "stand-in")).first(PATHS), problem.reported
    batch = paths.take(0, paths.count).double()
    log_prob = batch.log_weights().log_softmax(dim=0)

    def tried(risk: Risk) -> tuple[float, Learned | None, Tensor]:
        own = replace(problem, minimize=problem.minimize and risk, maximize=problem.maximize and risk)
        if (rule := grid_kind(source).grown(own, source, seed, Brief()).rule(name)) is None:
            return math.inf, None, log_prob
        losses = aim.sign * problem.cash_of_each(simulate(Basis(rule), batch), batch)[0]
        return float(aim.risk.value(losses, log_prob).nan_to_num(nan=math.inf, posinf=math.inf)), rule, losses

    least, best, losses = tried(Mean(aim.risk.money))
    spread = float(log_prob.exp() @ (losses - log_prob.exp() @ losses).square()) ** 0.5
    for aversion in AVERSIONS if best is not None and 0 < spread < math.inf else ():
        value, rule, _ = tried(Entropic(aim.risk.money, risk_aversion=aversion / spread))
        if value >= least and least < math.inf:
            break
        least, best = value, rule
    return best if least < math.inf else None
