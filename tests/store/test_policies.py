"""Saved policies, and the fingerprint that guards them."""

import pytest
import torch
from training.seller import MARKET, basis, problem

import torchgal as tg
from torchgal.basis import Learned
from torchgal.scenarios import stream
from torchgal.store import RunFolder, load_policy

FRESH = tg.Scenarios({"price": stream(MARKET, 200, 99).take(0, 200).path.price})


def refactored(t, seen, sold, level):
    return torch.where(2 * seen["price"] - (2 - t) * level > 0, 1.0, 0.0)


def edited(t, seen, sold, level):
    return (seen.price > level * (2 - t) / 2 + 0.1 * (t == 1)).double()


def test_a_refactored_rule_keeps_the_fingerprint_and_an_edited_one_breaks_it(tmp_path):
    policy, folder = tg.train(problem(), basis(), MARKET, scenarios=128, run_dir=tmp_path), RunFolder(tmp_path)
    loaded = load_policy(folder, problem(), basis(refactored))
    assert loaded.fit == policy.fit and torch.equal(loaded.decisions(FRESH), policy.decisions(FRESH))
    for asked, rules, why in [
        (problem(), basis(edited), "now decides differently"),
        (problem(), basis(levels=(0.8, 1.3)), "it had 3 strategies"),
        (problem(), basis(levels=(0.8, 1.3, 2.40001)), "parameters"),
        (problem(weights=tg.Affine()), basis(), "set of weights"),
        (problem(strike=0.91), basis(), "other money"),
    ]:
        with pytest.raises(tg.InputError, match=f"policy.pt was trained on another problem: .*{why}"):
            load_policy(folder, asked, rules)


@pytest.mark.parametrize(("grow", "kind"), [("search", tg.Family), ("learn", Learned)])
def test_grown_rules_load_and_decide_identically(grow, kind, tmp_path):
    poor = {"levels": (2.9, 3.0)}
    policy = tg.train(problem(), basis(**poor), MARKET, scenarios=512, grow=grow, rounds=1, run_dir=tmp_path)
    loaded = load_policy(RunFolder(tmp_path), problem(), basis(**poor))
    assert isinstance(loaded.basis.parts[-1], kind) and loaded.vector[2] > 0 and loaded.weights == policy.weights
    assert torch.equal(loaded.decisions(FRESH), policy.decisions(FRESH))
