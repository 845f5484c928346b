"""Ready-made problems get nothing that a user's own problem cannot have."""

import ast
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgal as tg

FILES = sorted(Path(tg.problems.__file__).parent.rglob("*.py"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_ready_made_problem_uses_only_the_public_api(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level and (node.module.startswith("torchgal.problems.") or "torchgal" not in node.module)
        elif isinstance(node, ast.Import):
            assert all((each.name, each.asname) == ("torchgal", "tg") for each in node.names if "torchgal" in each.name)
        elif isinstance(node, ast.Attribute):
            owner = getattr(node.value, "id", None)
            assert owner != "tg" or node.attr in tg.__all__
            assert owner == "self" or not node.attr.startswith("_")


def test_a_preview_is_the_same_in_every_version():
    """Stored runs rebuild their rules from it. The figures are those of the first release."""
    simulator = tg.Simulator(lambda count, seed: {"price": np.random.default_rng(seed).random((count, 3))})
    for source, wanted in [
        (tg.GBM(1.0, 0.05, 0.3, 2), [1.0, 1.86485674, 2.18438383]),
        (simulator, [0.70203255, 0.99369916, 0.20946951]),
    ]:
        assert tg.preview(source).path.price[-1].tolist() == pytest.approx(wanted)


def test_a_preview_of_fixed_scenarios_keeps_their_probabilities():
    seen = tg.preview(tg.Scenarios({"price": [[1.0, 2.0], [1.0, 3.0], [1.0, 4.0]]}, [0.2, 0.6, 0.2]), 2)
    assert seen.path.price[:, 1].tolist() == [2, 3]
    assert torch.allclose(seen.probabilities, torch.tensor([0.25, 0.75]).double())
