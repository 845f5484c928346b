"""Saved policies, and the fingerprint that guards them."""

import copy
import json
import pickle
import threading

import numpy as np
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


@pytest.mark.parametrize("limit", [np.float32(0.75), torch.tensor(0.75), np.array(0.75)])
def test_a_limit_of_any_type_is_saved_resumed_and_reported(limit, tmp_path):
    volume = tg.Mean(lambda sales, path: sales.sum(dim=1))
    asked = problem(aversion=limit * 4, constraints=[tg.Constraint(volume, at_most=limit, name=np.str_("cap"))])
    policy = tg.train(asked, basis(), MARKET, scenarios=128, run_dir=tmp_path)
    row = tg.load(tmp_path, asked, basis()).fit.constraints["cap"]
    assert row == {"level": row.level, "limit": 0.75, "multiplier": row.multiplier} and row.multiplier > 0
    (tmp_path / "policy.pt").unlink()
    assert tg.train(asked, basis(), MARKET, scenarios=128, run_dir=tmp_path, resume=True).weights == policy.weights
    RunFolder(tmp_path).write_json("result.json", tg.evaluate(policy, FRESH).to_dict())
    assert json.loads((tmp_path / "result.json").read_text())["constraints"]["cap"]["limit"] == 0.75


def test_a_policy_is_pickled_with_its_rules_or_says_what_to_do():
    policy = tg.train(*tg.problems.bermudan(MARKET, strike=1.1), MARKET, scenarios=256, grow=True, rounds=1)
    for twin in (pickle.loads(pickle.dumps(policy)), copy.deepcopy(policy), copy.copy(policy)):
        assert twin.fit == policy.fit and torch.equal(twin.decisions(FRESH), policy.decisions(FRESH))
    lock = threading.Lock()
    held = tg.train(problem(), tg.Rule(lambda t, seen, state: (0.1 * bool(lock), state)), MARKET, scenarios=64)
    with pytest.raises(tg.InputError, match="run_dir.*torchgal.load"):
        pickle.dumps(held)


def test_a_run_loads_with_the_edition_that_trained_it(tmp_path):
    mine = tg.Rule(lambda t, seen, sold: 0.3, within=problem().allowed, name="mine")
    policy = tg.train(problem(), basis() + mine, MARKET, scenarios=128, run_dir=tmp_path)
    improved = tg.Basis(basis(levels=(1.0, 2.0)), earlier=[basis(edited), basis()])
    assert torch.equal(tg.load(tmp_path, problem(), improved + mine).decisions(FRESH), policy.decisions(FRESH))
    with pytest.raises(tg.InputError, match="now decides differently"):
        tg.load(tmp_path, problem(), tg.Basis(basis(levels=(1.0, 2.0)), earlier=[basis(edited)]) + mine)
