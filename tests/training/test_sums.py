"""The solver's compiled sums against their definitions."""

import math

import pytest
import torch

import torchgal as tg
from torchgal.scenarios import generator
from torchgal.training.sampling.tangent import combine
from torchgal.training.solving.products import second_moment


def normal(*shape):
    return torch.randn(shape, generator=generator(*shape), dtype=torch.float64)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(("size", "count"), [(1, 1024), (5, 1025), (48, 20_001), (49, 2000), (3, 50)])
def test_second_moments(size, count, centred):
    rows, mass = (1e4 + normal(size, 2 * count))[:, ::2], normal(count).clamp(min=0)
    expected = mass.sum() * torch.cov(rows, correction=0, aweights=mass) if centred else (rows * mass) @ rows.T
    torch.testing.assert_close(second_moment(rows, mass, centred), expected.reshape(size, size), rtol=1e-10, atol=1e-8)


@pytest.mark.parametrize("shape", [(40, 4099), (7, 3001, 4, 2), (3, 5)])
def test_a_mix_of_strategies(shape):
    columns, weights = normal(*shape), normal(shape[0]) * (torch.arange(shape[0]) % 3 > 0)
    torch.testing.assert_close(combine(weights, columns), torch.tensordot(weights, columns, dims=1), rtol=0, atol=1e-13)


@pytest.mark.parametrize("shape", [(4096,), (3, 2, 1001), (5000, 3)])
@pytest.mark.parametrize("aversion", [1e-6, 1.0, 1e4])
@pytest.mark.parametrize("odd", [0.0, 1e300, math.inf, -math.inf, math.nan])
@pytest.mark.parametrize("impossible", [0, 1, 2])
def test_the_entropic_risk_of_many_losses(shape, aversion, odd, impossible):
    loss, log_prob = 10 * normal(*shape), normal(shape[-1])
    loss.view(-1)[1], log_prob[:impossible] = odd, -math.inf
    log_prob = log_prob.log_softmax(dim=0)
    expected = (log_prob + aversion * loss).logsumexp(dim=-1) / aversion
    found = tg.Entropic(risk_aversion=aversion).value(loss, log_prob)
    torch.testing.assert_close(found, expected, rtol=1e-14, atol=1e-14 / aversion, equal_nan=True)


def test_an_entropic_term_takes_a_plain_number_as_its_weight():
    loss = torch.linspace(-1, 1, 5, dtype=torch.float64)
    torch.testing.assert_close(tg.Entropic(risk_aversion=2.0).term(loss, loss[:1], 0.5), (2 * loss + 2.5).exp())
