"""The compiled geometric walks are torch's, to the last digits."""

import pytest
import torch

import torchgal as tg
from torchgal.scenarios import Precision, noise, stream, walks

pytestmark = pytest.mark.skipif(walks.KERNELS.library is None, reason="there is no C compiler")


@pytest.mark.parametrize(("dtype", "reach"), [(torch.float32, 44.0), (torch.float64, 354.0)])
def test_the_exponential_is_right_over_its_whole_range(dtype, reach):
    shocks = torch.linspace(-1, 1, 100_001, dtype=dtype)[None, :, None]
    one, size = torch.ones(2, dtype=dtype), torch.tensor(reach, dtype=dtype)
    found = walks.geometric_walks(shocks, size, one, size)
    assert found[0].eq(1).all()
    exact = (shocks[0, :, 0] * size).double().exp()
    assert (found[1] / exact - 1).abs().max() <= 1.5 * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("assets", [(), (1,), (3,), (2500,)])
@pytest.mark.parametrize("layout", ["whole", "part", "turned"])
def test_the_kernel_agrees_with_torch(assets, dtype, layout, monkeypatch):
    random, factors, count = noise.generator(0), min((*assets, 4)) if assets else 1, 3 if assets == (2500,) else 4100
    shocks = torch.randn(5, count, factors, generator=random, dtype=dtype)
    shocks = {"whole": shocks, "part": shocks[:, 1:], "turned": shocks.transpose(0, 1).contiguous().transpose(0, 1)}[
        layout
    ]
    loading = torch.rand((factors, *assets) if assets else (), generator=random, dtype=dtype) / 4
    medians = 1 + torch.rand(6, *assets, generator=random, dtype=dtype)
    reach = torch.full(assets, 20.0, dtype=dtype)
    quick = walks.geometric_walks(shocks, loading, medians, reach)
    monkeypatch.setattr(walks.KERNELS, "library", None)
    slow = walks.geometric_walks(shocks, loading, medians, reach)
    torch.testing.assert_close(quick, slow, rtol=16 * torch.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("assets", [(), (2,)])
@pytest.mark.parametrize(("shock", "size"), [(10.5, 0.01), (-10.5, 0.01), (3.0, 1.0), (-3.0, 1.0), (torch.nan, 1.0)])
def test_one_scenario_that_passes_a_cut_is_noticed(assets, shock, size):
    shocks = torch.zeros(3, 5000, *(assets or (1,)))
    loading, medians, reach = (
        size * (torch.eye(2) if assets else torch.ones(())),
        torch.ones(4, *assets),
        torch.full(assets, 2.0),
    )
    assert walks.geometric_walks(shocks, loading, medians, reach) is not None
    shocks[1, 4999, -1] = shock
    assert walks.geometric_walks(shocks, loading, medians, reach) is None


@pytest.mark.parametrize("compiled", [True, False])
def test_prices_too_large_for_single_precision_are_still_refused(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(walks.KERNELS, "library", None)
    large, too_large = (
        stream(tg.GBM(start, 0.0, 0.2, steps=4), 64, 0, precision=Precision(torch.float32)) for start in (1e30, 3e38)
    )
    assert large.take(0, 64).like.isfinite().all()
    with pytest.raises(tg.InputError, match='"price" is inf'):
        too_large.take(0, 64)
