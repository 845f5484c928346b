"""Two ranks that share the scenarios find what one finds alone."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from bets import WALK, bet, outcomes

import torchgal as tg


def figures():
    z = np.random.default_rng(0).standard_normal(3000)
    weighted = outcomes(z, np.exp(z / 4) / np.exp(z / 4).sum(), group=2)
    found = []
    for risk in (tg.Entropic(risk_aversion=0.3), tg.CVaR(tail=0.2)):
        policy = bet(risk, lambda z: z / 2, lambda z: z.abs())
        for source, sampling in (
            (WALK, "auto"),
            (WALK, "plain"),
            (weighted, "auto"),
            (outcomes([1.0], exact=True), "auto"),
        ):
            result = tg.evaluate(policy, source, sampling=sampling, scenarios=3000)
            found += [float(value) for each in (result.policy, result.gain) for value in vars(each).values()]
    return found


def test_ranks_agree_with_a_single_process(tmp_path):
    tests = Path(__file__).parents[1]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent)])}
    ranks = [
        subprocess.Popen(
            [sys.executable, __file__, (tmp_path / "store").as_uri(), rank], env=environment, stdout=subprocess.PIPE
        )
        for rank in "01"
    ]
    try:
        answers = [json.loads(rank.communicate(timeout=300)[0].splitlines()[-1]) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert answers[0] == answers[1] == pytest.approx(figures(), rel=1e-6)


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo", sys.argv[1], world_size=2, rank=int(sys.argv[2]))
    print(json.dumps(figures()))
    torch.distributed.destroy_process_group()
