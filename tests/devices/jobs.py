"""Jobs that give the same answer on any device. Run as a script with a device and a folder, it writes them as JSON."""

import json
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import torchgal as tg
from torchgal.training.recording.journal import Journal

PRICE = tg.GBM(1.05, 0.1, 0.3, steps=3, steps_per_year=4)
ASSETS = tg.GBM([1.0, 1.0], [0.02, 0.08], [0.1, 0.2], steps=2)
LOADING = torch.tensor([0.1, 0.2], dtype=torch.float64)


def swing(source, risk=None):
    problem, basis = tg.problems.swing(source, risk, strike=1.0, min_rate=0.1, max_rate=1.0, max_total=1.5)
    return problem, basis.select(range(0, 108, 11)), source


def step_with_a_cpu_tensor(t, state, shock):
    return {"price": state["price"].mul_(1.01) * (shock @ LOADING).exp()}


def step_with_numpy(t, state, shock):
    return {"price": state["price"] * torch.from_numpy(np.exp(0.2 * shock.numpy()))}


GROWTH = {"grow": True, "rounds": 2, "effort": 0.02}
JOBS = {
    "full": (swing(PRICE, tg.Entropic(risk_aversion=3)), {}),
    "mini-batch": (swing(PRICE, tg.CVaR(tail=0.2, weight=0.5)), {"method": "mirror", "max_steps": 16}),
    "own tensor": (swing(tg.Process({"price": 1.0}, step_with_a_cpu_tensor, 3, factors=2)), {}),
    "own numpy": (swing(tg.Process({"price": 1.0}, step_with_numpy, 3)), {}),
    "table": (swing(PRICE), GROWTH),
    "regression": ((*tg.problems.bermudan(ASSETS, strike=1.0, payoff="max_call", rate=0.1), ASSETS), GROWTH),
    "cuts": (
        (*tg.problems.storage(PRICE, capacity=1, injection_rate=1, withdrawal_rate=1, efficiency=0.9), PRICE),
        GROWTH,
    ),
    "network": ((*tg.problems.portfolio(ASSETS, tg.Entropic(risk_aversion=2), cost=0.01), ASSETS), GROWTH),
}


def figures(policy, source, device):
    result = tg.evaluate(policy, source, scenarios=1024, device=device)
    return [policy.fit.objective, result.policy.estimate, result.policy.bound]


def stopped_and_resumed(folder, first, second):
    """Stop at the first checkpoint on one device, and go on from it on another."""
    arguments, options = JOBS["table"]
    save = Journal.save

    def save_and_stop(journal):
        save(journal)
        raise KeyboardInterrupt

    with patch.object(Journal, "save", save_and_stop), suppress(KeyboardInterrupt):
        tg.train(*arguments, **options, scenarios=256, run_dir=folder, device=first)
    assert not (folder / "policy.pt").exists()
    tg.train(*arguments, **options, scenarios=256, run_dir=folder, device=second, resume=True)
    return figures(tg.load(folder, *arguments[:2]), arguments[2], first)


def answers(device, folder):
    found = {
        name: figures(tg.train(*arguments, **options, scenarios=256, device=device), arguments[2], device)
        for name, (arguments, options) in JOBS.items()
    }
    found["resumed from it"] = stopped_and_resumed(folder / "from", device, "cpu")
    found["resumed on it"] = stopped_and_resumed(folder / "on", "cpu", device)
    return found


if __name__ == "__main__":
    device, folder = sys.argv[1], Path(sys.argv[2])
    if device == "mock":
        import mock_device  # noqa: F401
    (folder / "answers.json").write_text(json.dumps(answers(device, folder)))
