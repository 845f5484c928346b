import itertools
import math

import pytest
import torch

import torchgal as tg
from torchgal.scenarios import enumerated, stream

MATRIX = [[0.5, 0.5, 0.0], [0.1, 0.6, 0.3], [0.0, 0.2, 0.8]]
FIRST = [0.2, 0.0, 0.8]


def true_law(transition, start):
    first = FIRST if start is None else [float(outcome == start) for outcome in range(3)]
    rows = transition or [FIRST] * 3
    law = {
        path: first[path[0]] * math.prod(rows[a][b] for a, b in itertools.pairwise(path))
        for path in itertools.product(range(3), repeat=4)
    }
    return {path: chance for path, chance in law.items() if chance}


@pytest.mark.parametrize("start", [None, 1])
@pytest.mark.parametrize("transition", [None, MATRIX])
def test_enumeration_and_sampling_give_the_law(transition, start):
    process = tg.Finite({"x": [0, 1, 2]}, 3, probabilities=FIRST, transition=transition, start=start)
    law, scenarios = true_law(transition, start), enumerated(process)
    batch = scenarios.take(0, len(scenarios))
    found = dict(zip(map(tuple, batch.path.x.tolist()), (batch.log_weight.exp() / len(batch)).tolist(), strict=True))
    assert scenarios.exact and list(batch.path) == ["x"] and found == pytest.approx(law)
    assert process.paths(len(law)) == len(law) and process.paths(len(law) - 1) is None
    for sobol in (False, True):
        paths, counts = stream(process, 8192, 0, sobol=sobol).take(0, 8192).path.x.unique(dim=0, return_counts=True)
        for path, count in zip(paths.tolist(), counts.tolist(), strict=True):
            assert abs(count - 8192 * law[tuple(path)]) < 4.5 * math.sqrt(8192 * law[tuple(path)])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_extreme_shocks_never_give_an_impossible_outcome(dtype):
    process = tg.Finite({"x": list(range(12))}, 0, probabilities=[0.0] + [0.1] * 10 + [0.0])
    assert process.unroll(torch.tensor([[[-40.0], [40.0]]], dtype=dtype))["x"].tolist() == [[1, 10]]


def test_children_are_the_exact_outcomes_and_a_large_law_is_sampled():
    process = tg.Finite({"x": [[1, 2], [3, 4], [5, 6]]}, 40, transition=MATRIX, start=1)
    children, law = process.children(1, process.initial(1, torch.zeros(1)), torch.zeros(5, 1), torch.ones(5))
    assert children["x"].tolist() == [[[1, 2], [3, 4], [5, 6]]] and law[0].tolist() == pytest.approx(MATRIX[1])
    assert enumerated(process) is process


@pytest.mark.parametrize(
    ("outcomes", "terms", "message"),
    [
        ({"x": [1, 2]}, {"probabilities": [0.5, 0.6]}, "a sum is 1.1"),
        ({"x": [1, 2]}, {"probabilities": [1.5, -0.5]}, "the least is -0.5"),
        ({"x": [1, 2]}, {"transition": MATRIX}, r"shape \(2, 2\)"),
        ({"x": [1, 2]}, {"start": 2}, "from 0 to 1"),
        ({"x": [1, 2]}, {"start": {"y": 1}}, "start must be the number of an outcome"),
        ({"x": [1, 2], "y": [1]}, {}, "a value for each outcome"),
        ([1, 2], {}, "outcomes must map"),
    ],
)
def test_bad_laws_are_refused(outcomes, terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Finite(outcomes, 2, **terms)
