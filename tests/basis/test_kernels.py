"""The compiled loops agree with their statements in torch, and those with SciPy."""

import numpy as np
import pytest
import torch
from scipy.interpolate import PPoly, RegularGridInterpolator

from torchgal.basis.learned import kernels
from torchgal.basis.learned.surface import expand
from torchgal.dynamic.regression import LeastSquares


@pytest.fixture(params=["compiled", "torch"])
def normal(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(kernels.KERNELS, "library", None)
    elif kernels.KERNELS.library is None:
        pytest.skip("there is no C compiler")
    random = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=random, dtype=torch.float64)


@pytest.mark.parametrize(("size", "levels", "depth"), [(2, 2, 1), (3, 7, 3), (64, 5, 1), (77, 30, 3)])
def test_a_table_is_bilinear_inside_and_flat_outside(normal, size, levels, depth):
    knots, table = normal(size).sort().values, normal(size, levels, depth).float()
    points = torch.cat([2 * normal(131), knots])
    level = normal(len(points))
    truth = RegularGridInterpolator((knots.numpy(), np.linspace(-1, 2, levels)), table.double().numpy())
    places = torch.stack([points.clamp(knots[0], knots[-1]), level.clamp(-1, 2)], dim=1)
    assert np.allclose(kernels.read_table(knots, table, (-1.0, 2.0), points, level), truth(places.numpy()), atol=1e-12)


def test_a_table_of_one_level_and_absurd_points_stays_within_its_values(normal):
    knots, table = normal(5).sort().values, normal(5, 2, 1).float()
    points = torch.tensor([-torch.inf, torch.inf, 1e300], dtype=torch.float64)
    found = kernels.read_table(knots, table, (3.0, 3.0), points, 3 + normal(3))
    assert torch.allclose(found, table[[0, -1, -1], 0].double())
    unknown = torch.tensor([torch.nan, 0.0], dtype=torch.float64)
    assert kernels.read_table(knots, table, (0.0, 1.0), unknown, unknown.flip(0)).isnan().all()


@pytest.mark.parametrize("weights", [(2, 70), (9, 2, 70)])
def test_sums_of_parabolas(normal, weights):
    knots, parabolas, points, law = normal(12).sort().values, normal(3, 11, 4), normal(9, 70), normal(*weights)
    in_distance = parabolas / knots.diff()[:, None] ** torch.arange(3)[:, None, None]
    truth = law.numpy() @ PPoly(in_distance.flip(0).numpy(), knots.numpy())(points.numpy())
    assert np.allclose(kernels.sum_parabolas(knots, parabolas, points, law), truth, rtol=1e-9)


@pytest.mark.parametrize(("width", "columns"), [(1, 1), (4, 2), (10, 8)])
def test_a_regression_is_its_terms_times_its_coefficients(normal, width, columns):
    shape, points = LeastSquares(normal(1000, width)).shape, normal(131, width) * normal(131, 1).mul(2).exp()
    terms = expand(points, shape)
    coefficients = normal(terms.shape[1], columns)
    assert torch.allclose(kernels.regress(points, shape, coefficients), terms @ coefficients, rtol=1e-11, atol=1e-11)
    with pytest.raises(RuntimeError):  # a damaged rule must not be read past its end
        kernels.regress(points, shape, coefficients[1:])


@pytest.mark.parametrize("size", [2, 3, 4, 13])
def test_parabolas_meet_their_values_and_follow_a_square_but_not_a_kink(normal, size):
    knots = normal(size).sort().values
    values = torch.stack([knots.square(), (knots - knots[size // 2]).abs(), normal(size)], dim=1)
    constant, linear, square = kernels.parabolas(knots, values)
    assert torch.equal(constant, values[:-1]) and torch.allclose(constant + linear + square, values[1:])
    assert torch.allclose(square[1:-1, 0], knots.diff()[1:-1].square()) and square[:, 1].abs().max() < 1e-12


@pytest.mark.parametrize("threshold", [-9.0, 0.0, 2.5, 9.0])
def test_a_wanted_row_of_a_regression_does_not_depend_on_the_rows_left_out(normal, threshold):
    shape, points, wanted = LeastSquares(normal(300, 2)).shape, normal(2100, 2), normal(2100) > threshold
    coefficients = normal(expand(points, shape).shape[1], 2)
    some = kernels.regress(points, shape, coefficients, wanted)
    assert some.isfinite().all() and torch.equal(some[wanted], kernels.regress(points, shape, coefficients)[wanted])


def test_threads_share_a_regression(normal, monkeypatch):
    shape, points = LeastSquares(normal(300, 2)).shape, normal(100, 2)
    coefficients = normal(expand(points, shape).shape[1], 2)
    alone = kernels.regress(points, shape, coefficients)
    monkeypatch.setattr(kernels, "POINTS_AT_ONCE", 7)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(kernels.regress(points, shape, coefficients), alone)


@pytest.mark.parametrize("rising", [False, True])
@pytest.mark.parametrize(("size", "parents", "levels"), [(2, 9, 2), (12, 5, 21), (90, 3, 61), (30, 40, 81)])
def test_a_mean_and_its_exposures_are_sums_of_the_same_parabolas(normal, size, parents, levels, rising):
    knots, values, points, law = normal(size).sort().values, normal(size, levels), normal(parents, 70), normal(4, 70)
    points = points.sort().values if rising else points
    sums = kernels.sum_parabolas(knots, kernels.parabolas(knots, values), points, law)
    mean, exposures = kernels.mean_and_exposures(knots, values, points, law[0], law[1:], 21)
    torch.testing.assert_close(mean, sums[:, 0], rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(exposures.mT, sums[:, 1:, :: max(levels // 20, 1)].float())
