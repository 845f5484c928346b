"""A bound on a Lagrangian gives one on the penalised objective: no point of its half-space does better."""

import numpy as np
import pytest
import torch
from optimum.constrained import RISKS

import torchgal as tg
from torchgal.model.penalties import Penalties
from torchgal.model.risk.augmented import Augmented

BOUND, FLOOR, LIMIT = -5.0, -5.6, -4.0
"""As losses in money: the bound on the Lagrangian, that without the constraint, and the constraint's limit."""
OWN = {"square": lambda u: 3 * u.clamp(min=0).square().sum(), "soft": lambda u: torch.nn.functional.softplus(u).sum()}


def figure(risk, around, m):
    value = m if around is None else around.value(m - around.threshold)
    return risk.quote(value, -1.0)


def least_and_bound(aim, limited, by_tangents, penalty, share):
    """Return the least penalised figure over a fine scan of the half-space's edge, and the bound."""
    pairs = (aim, -5.2), (limited, LIMIT)
    around = [Augmented(risk, at) if by_tangents and risk.exact_at_any_threshold else None for risk, at in pairs]
    limit = float(figure(limited, None, torch.tensor(LIMIT, dtype=torch.float64)))
    hinge, own = (None, penalty) if callable(penalty) else (penalty, None)
    constraint = tg.Constraint(limited.of(lambda *_: 0), at_least=-limit, penalty=hinge)
    penalties = Penalties(
        tg.Problem(maximize=aim.of(lambda *_: 0), constraints=[constraint], penalty=own), BOUND, around
    )
    measure = penalties.at([share * min(penalties.caps[0], 1.0)], lambda: FLOOR)
    excess = torch.cat([torch.linspace(-0.4, 3, 1701), torch.logspace(0.5, 4, 50)]).double()
    lowest = FLOOR if around[0] is None else -5.2 + float(around[0](torch.tensor([FLOOR], dtype=torch.float64)))
    objective = figure(aim, around[0], (BOUND - measure.prices[0] * excess).clamp(min=lowest))
    broken = figure(limited, around[1], LIMIT + excess) - limit
    paid = hinge * broken.clamp(min=0) if own is None else torch.vmap(own)(broken) - own(broken[:1] * 0)
    return float((objective + paid).nan_to_num(np.inf).min()), measure.bound(BOUND), measure.prices[0]


@pytest.mark.parametrize("by_tangents", [False, True])
@pytest.mark.parametrize("aim", RISKS)
def test_under_a_hinge(aim, by_tangents):
    for limited in RISKS.values():
        for penalty, share in ((0.01, 1.0), (0.5, 0.7), (1e4, 0.01)):
            least, bound, price = least_and_bound(RISKS[aim], limited, by_tangents, penalty, share)
            free = float(figure(RISKS[aim], None, torch.tensor(FLOOR, dtype=torch.float64)))
            assert price > 0 and least - 0.5 * abs(least - free) - 1e-9 <= bound <= least + 1e-9


@pytest.mark.parametrize("own", OWN)
@pytest.mark.parametrize(
    ("aim", "limited", "by_tangents"),
    [("mean", "cvar", False), ("exponential", "mean", False), ("sure power", "entropic", True)],
)
def test_under_a_penalty_of_ones_own(aim, limited, by_tangents, own):
    least, bound, price = least_and_bound(RISKS[aim], RISKS[limited], by_tangents, OWN[own], 0.7)
    assert price == pytest.approx(0.7, rel=0.01) and -np.inf < bound <= least + 1e-9
    assert aim != "mean" or own != "square" or bound == pytest.approx(BOUND - 0.7**2 / 12, abs=1e-4)
