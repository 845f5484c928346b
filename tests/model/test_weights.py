"""The sets of weights and the layer."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg


@pytest.mark.parametrize("weights", [tg.Free(), tg.NonNegative(), tg.Affine(), tg.Simplex()])
@given(st.lists(st.floats(-100, 100), min_size=1, max_size=7))
def test_a_projection_meets_the_conditions_of_the_nearest_point(weights, numbers):
    point = torch.tensor(numbers, dtype=torch.float64)
    nearest = weights.project(point)
    push = point - nearest
    if weights.sums_to_one:
        assert nearest.sum() == pytest.approx(1)
        push = push - push[nearest.argmax()]
    if weights.non_negative:
        assert nearest.min() >= 0 and push.max() <= 1e-9
        push = push * (nearest > 0)
    assert push.abs().max() <= 1e-9


def test_huge_numbers_still_land_on_the_simplex():
    assert tg.Simplex().project(torch.tensor([1e30, -1e30, 0], dtype=torch.float64)).tolist() == [1, 0, 0]


def test_the_layer_mixes_the_second_axis():
    decisions = torch.arange(24.0).reshape(2, 3, 2, 2)
    torch.testing.assert_close(tg.WeightLayer(3)(decisions), decisions.double().mean(dim=1))
    with pytest.raises(tg.InputError, match=r"2 strategies, ...\), not \(2, 3, 2, 2\)"):
        tg.WeightLayer(2)(decisions)
