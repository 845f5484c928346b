"""Compiled Sobol points are those of the statement in torch, bit for bit."""

import pytest
import torch

from torchgal.scenarios import noise


@pytest.mark.skipif(noise.KERNELS.library is None, reason="there is no C compiler")
@pytest.mark.parametrize(("start", "stop"), [(0, 1), (0, 64), (37, 300), (2**20 - 3, 2**20 + 2)])
@pytest.mark.parametrize(("seed", "draws", "factors"), [(0, 1, 1), (2**40 + 5, 23, 3)])
def test_the_kernel_scrambles_as_torch_does(seed, draws, factors, start, stop, monkeypatch):
    compiled = noise.sobol(seed, start, stop, draws, factors, bridge=False)
    monkeypatch.setattr(noise.KERNELS, "library", None)
    assert torch.equal(compiled, noise.sobol(seed, start, stop, draws, factors, bridge=False))
