"""Policies that version 0.1.0 stored for users' subclasses of processes. Never write them again."""

import pytest
import torch
from compatibility.make_subclass import SOURCES, STORED, decisions, storage

import torchgal as tg


@pytest.mark.parametrize("name", SOURCES)
def test_a_policy_keeps_the_curve_of_the_parent_process(name):
    policy = tg.load(STORED / name, *storage(SOURCES[name]))
    torch.testing.assert_close(decisions(policy).float(), torch.load(STORED / f"{name}.pt"))
