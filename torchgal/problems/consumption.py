"""Consuming from a portfolio over time, with proportional trading costs."""

from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import asset_names, describe_mix, plain_mixes, sample_prices


def consumption(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    holdings: Any,
    cost: Any = 0.0,
    shift: float = -1.0,
    exponent: float = 1.0,
    mixes: int = 21,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem of minimising E Σ (consumption − ``shift``)^(−``exponent``), and a basis.

    ``holdings`` are the market values held at the start; the decision is the holdings after trading, then what is
    consumed. Each strategy keeps one of ``mixes`` fixed mixes until a fixed date, and then consumes everything.
    """
    prices = sample_prices(source, "consumption")
    tg.check.number("every price", prices.min(), above=0)
    assets = prices.shape[2]
    shift, exponent = tg.check.number("shift", shift, below=0), tg.check.number("exponent", exponent, above=0)
    if risk is not None and risk.aversion_by_date() != 0:
        raise tg.InputError(
            'consumption has its own utility, so its objective is the "mean"; set shift and exponent instead'
        )
    budget = tg.Budget(assets, holdings, cost=cost, spend=True)
    tg.check.number("the sum of the holdings", budget.scale, above=0)

    def want(spent: Tensor) -> Tensor:
        return (spent - shift) ** -exponent

    def on_tree(t: int, seen: Any, state: Any, decision: Any) -> Any:
        import cvxpy as cp  # optional, and needed only on trees

        usual = budget.scale / source.dates - shift
        ratio = (decision[:, -1] - shift) / usual
        # CVXPY's power is the quicker to solve, but rounds an exponent that is no simple fraction.
        return usual**-exponent * (ratio**-exponent if 4 * exponent % 1 == 0 else cp.exp(-exponent * cp.log(ratio)))

    def save(t: int, seen: Any, state: Tensor, mix: Tensor, until: Tensor) -> Tensor:
        return torch.cat([mix, (t >= until).to(mix)[..., None]], dim=-1)

    problem = tg.Problem(
        minimize=tg.Mean(lambda spent, path: want(spent).sum(dim=1)),
        summary=lambda decisions, path: decisions[..., -1],
        allowed=budget,
        cashflow=lambda t, seen, state, decision: want(decision[..., -1]),
        tree=on_tree,
    )

    def name(mix: Tensor, until: Tensor) -> str:
        return f"consume at date {until:g} from {describe_mix(budget.proportions(mix), asset_names(source, assets))}"

    proportions = plain_mixes(assets, tg.check.count("mixes", mixes))
    at_once = tg.Family(save, within=budget, name=["consume at date 0"], mix=proportions[:1], until=[0])
    later = tg.grid(until=range(1, source.dates), mix=tg.Search(proportions, 0.0, 1.0))
    return problem, at_once + tg.Family(save, within=budget, name=name, **later)
