"""The active-set kernel against Clarabel, and against what cannot be solved."""

import numpy as np
import pytest

from torchgal.convex import quadratic
from torchgal.convex.clarabel import ConicProgram, accuracy, solved

pytestmark = pytest.mark.skipif(quadratic.KERNELS.library is None, reason="there is no C compiler")


def draw(seed, damping):
    """Return a program with repeated strategies, a Hessian of low rank but for its damping, and bounds that touch."""
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 40))
    effects = random.normal(size=(size, int(random.integers(1, size + 1))))[random.integers(size, size=size)]
    slopes = effects @ random.normal(size=effects.shape[1]) + damping * random.normal(size=size)
    floor = -random.random(size) * (random.random(size) < 0.5)
    floor[0] = -1
    return (
        effects @ effects.T / size + damping * np.eye(size),
        slopes / size,
        floor,
        random.random(size) if seed % 3 else None,
    )


def least_by_clarabel(hessian, slopes, floor, row):
    rows, limits = -np.eye(len(floor)), -floor
    if row is not None:
        rows, limits = np.vstack([rows, row]), np.append(limits, 0.0)
    (answer,) = ConicProgram.dense(hessian, slopes, rows, limits, row is not None).attempts([accuracy(1e-10)])
    assert solved(answer)
    return answer.obj_val


@pytest.mark.parametrize(("damping", "least_solved"), [(1.0, 60), (1e-4, 60), (1e-9, 45), (0.0, 0)])
def test_any_answer_is_feasible_and_as_good_as_clarabels(damping, least_solved):
    answered = 0
    for seed in range(60):
        hessian, slopes, floor, row = program = draw(seed, damping)
        if (change := quadratic.least_point(*program)) is not None:
            answered += 1
            assert (change >= floor).all() and (row is None or abs(row @ change) < 1e-11)
            assert slopes @ change + change @ hessian @ change / 2 <= least_by_clarabel(*program) + 1e-8
    assert answered >= least_solved


@pytest.mark.parametrize("curvature", [0.0, -1.0, np.nan, np.inf])
def test_a_program_without_a_least_point_gets_no_answer(curvature):
    assert quadratic.least_point(np.diag([1.0, curvature]), -np.ones(2), -np.ones(2), None) is None
