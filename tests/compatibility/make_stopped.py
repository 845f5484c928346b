"""Wrote ``stopped-1``, when run as a script: checkpoints from within long steps of training. Never run it again."""

import json
import shutil
from contextlib import suppress
from pathlib import Path

import torch

import torchgal as tg
from torchgal.basis import simulation
from torchgal.dynamic import regression, table
from torchgal.training.recording import journal

STORED = Path(__file__).with_name("stopped-1")
ONE, TWO = tg.GBM(1.0, 0.1, 0.3, 3, 12), tg.GBM([1.0, 1.0], 0.1, 0.3, 3, 12)
SMALL = [
    (table, "MOST_KNOTS_TO_STOP", 32),
    (regression, "BUMPS", 4),
    (regression, "MOST_POINTS", 1024),
    (simulation, "STEP_NUMBERS", 256),
]
"""These keep the files small."""


def _put(market, rules=False):
    problem, basis = tg.problems.bermudan(market, strike=1.1, rate=0.1)
    return problem, basis.select([0, 1]) if rules else None, market


def _takes():
    revenue = tg.Entropic(lambda take, path: (take * (path.price - 1)).sum(dim=1), risk_aversion=3.0)
    rules = tg.Family(lambda t, seen, state, level: ((seen.price > level).double(), None), level=[0.5, 0.8, 1.25, 1.5])
    return tg.Problem(maximize=revenue), rules, ONE


RUNS = {  # the arguments of ``train``, and the ending of the name of the step in which it was stopped
    "simulation": (_takes(), {"scenarios": 256}, "simulation-1"),
    "fresh": (_takes(), {"scenarios": 256, "fresh": 2**13}, "fresh"),
    "table": (_put(ONE), {"grow": True}, "/fit"),
    "regression": (_put(TWO), {"grow": True}, "/fit"),
    "race": (_put(ONE, rules=True), {"grow": True}, "/verdict"),
}

if __name__ == "__main__":
    journal.SAVE_EVERY, save, ends = 0.0, journal.Journal.save, {}
    for module, constant, value in SMALL:
        setattr(module, constant, value)
    for name, (arguments, options, step) in RUNS.items():

        def save_and_stop(self, step=step):
            save(self)
            if any(key.endswith(step) for key in self.results):
                raise KeyboardInterrupt

        policy = tg.train(*arguments, **options)
        ends[name] = {"objective": policy.fit.objective, "weights": torch.round(policy.vector, decimals=6).tolist()}
        journal.Journal.save = save_and_stop
        with suppress(KeyboardInterrupt):
            tg.train(*arguments, run_dir=STORED / name, **options)
        journal.Journal.save = save
        assert not (STORED / name / "policy.pt").exists()
        shutil.rmtree(STORED / name / "events")
        (STORED / name / ".lock").unlink(missing_ok=True)
    (STORED / "ends.json").write_text(json.dumps(ends, separators=(",", ":")) + "\n")
