"""How ``learned-1/`` was made, with the code of commit 576b124 on the path. It is a record: never run it again."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
from stored_problems import learned_runs, numpy_run, random_prices

import torchgal as tg
from torchgal.cli import main

OUT = Path(sys.argv[1])
WITH_CHECKPOINT = (
    *("network-interval", "network-stop", "network-band", "network-self-financing", "network-budget-all"),
    *("numpy", "bermudan", "portfolio"),
)
SMALL = ["training.scenarios=2048", "evaluation.scenarios=2048", "process.steps=2"]
CONFIGS = {
    "bermudan": ("put", ["process.steps=4", "process.steps_per_year=4", "process.vol=0.4", "basis.grow=search"]),
    "portfolio": ("portfolio", ["process.drift=[0.02,0.09]", "process.vol=[0.05,0.25]", "terms.cost=0.002"]),
}
decided = {}


def record(name, policy, prices):
    decisions = policy.decisions(tg.Scenarios({"price": prices})).round(decimals=6)
    decided[name] = {"scenarios": {"price": prices.tolist()}, "decisions": decisions.tolist()}
    shutil.rmtree(OUT / name / "events")
    (OUT / name / ".lock").unlink(missing_ok=True)
    if name not in WITH_CHECKPOINT:
        (OUT / name / "checkpoint.pt").unlink()


def across_the_frontier(policy):
    """Return the scenarios just before and after each change of a stopping rule's mind, where alone a change shows."""
    level = np.linspace(0.5, 2.0, 15_001).round(4)
    start, never = np.ones_like(level), np.full_like(level, 2.0)
    found = []
    for prices in (np.stack([start, level, never], axis=1), np.stack([start, never, level], axis=1)):
        decisions = policy.decisions(tg.Scenarios({"price": prices})).numpy()
        for turn in np.diff(decisions, axis=0).any(axis=1).nonzero()[0]:
            found += [prices[turn - 1], prices[turn + 2]]
    return np.stack(found)


for name, (problem, source) in learned_runs().items():
    policy = tg.train(problem, None, source, grow="learn", rounds=1, scenarios=256, method="full", run_dir=OUT / name)
    assert policy.basis.parts[0].kind.startswith(name.partition("-")[0]) and policy.vector.tolist() == [1.0]
    prices = random_prices(12, 1, (2,) if "budget" in name else ())
    record(name, policy, np.concatenate([prices, across_the_frontier(policy)]) if "stop" in name else prices)

problem, basis, market, options = numpy_run()
record("numpy", tg.train(problem, basis, market, run_dir=OUT / "numpy", **options), random_prices(12, 1, (2,)))

for name, (config, settings) in CONFIGS.items():
    assert not main(["run", config, "--out", str(OUT / name), *(f"--set={each}" for each in SMALL + settings)])
    prices = 36 * random_prices(24, 1, dates=5) if name == "bermudan" else random_prices(12, 1, (2,))
    record(name, tg.load(OUT / name), prices)

lines = [f'"{name}": {json.dumps(content, separators=(",", ":"))}' for name, content in decided.items()]
(OUT / "decided.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
