"""The short cut of fixed mixes gives what their steps give."""

import pytest
import torch

import torchgal as tg
from torchgal.basis import keeps_directly, simulate, simulate_mix
from torchgal.scenarios import stream

BATCH = stream(tg.GBM([1.0, 2.0, 3.0], 0.05, [0.1, 0.2, 0.3], steps=4), 20, seed=0).take(0, 20)
ALONE, SPREAD = torch.eye(3), torch.tensor([[1.0, 0.0, 0.0], [0.2, 0.3, 0.5], [2.0, 0.0, 2.0]])


@pytest.mark.parametrize(
    ("mixes", "terms", "direct"),
    [
        (SPREAD, {}, True),
        (SPREAD, {"returns": "price"}, True),
        (ALONE, {"cost": [0.0, 0.01, 0.02]}, True),
        (SPREAD, {"cost": 0.01}, False),
        (ALONE, {"high": 0.5}, False),
        (SPREAD, {"turnover": 0.01}, False),
    ],
)
def test_mixes_and_summaries_equal_those_of_the_steps(mixes, terms, direct):
    budget, weights = tg.Budget(3, 5.0, **terms), torch.tensor([0.5, 0.2, 0.3], dtype=torch.float64)
    basis = tg.Basis(tg.FixedMixes(budget, mixes, last=4))
    problem = tg.Problem(
        maximize=tg.Mean(lambda kept, path: kept.sum(dim=1)),
        summary=lambda holdings, path: holdings[:, -1] + holdings[:, 1] * path.price[:, 2],
    )
    stepped = torch.einsum("k,tkna->tna", weights, simulate(basis, BATCH))
    torch.testing.assert_close(simulate_mix(basis, weights, BATCH), stepped, rtol=1e-12, atol=1e-12)
    assert keeps_directly(basis, problem.keep, BATCH) == direct


def test_a_summary_that_hides_from_autograd_takes_the_steps():
    basis = tg.Basis(tg.FixedMixes(tg.Budget(3, 5.0), SPREAD, last=4))
    problem = tg.Problem(
        maximize=tg.Mean(lambda kept, path: kept), summary=lambda x, path: x[:, -1, 0] + x[:, -1, 1].detach()
    )
    assert not keeps_directly(basis, problem.keep, BATCH)
