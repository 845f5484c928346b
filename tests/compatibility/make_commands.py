"""Wrote ``commands-1``, when run as a script: runs of the command on contracts, books and funds. Never run it again.

Such a run holds a config, from which its problem, its process and its ready-made rules are built again.
"""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import torch

import torchgal as tg
from torchgal.cli import main
from torchgal.cli.job import prepare

STORED = Path(__file__).resolve().with_name("commands-1")
COMMON = """
basis = { grow = true, rounds = 1 }
training.scenarios = 256
evaluation.scenarios = 1024
"""
CONFIGS = {
    "ratchets": """
problem = "storage"
[process]
kind = "multi_factor"
calendar = { start = 2027-03-01, end = 2027-03-04, step = "day" }
forward = [15.0, 14.8, 15.2, 15.1]
vol = [0.9, 0.3]
reversion = [40.0, 0.0]
seasonal_vol = [0.0, 0.1]
peak = 2027-02-01
[terms]
capacity = 10
start_level = 2
final_level = 0
ratchets = [[0, 5, 3], [10, 2, 6]]
injection_cost = 0.01
rate = 0.03
settlement = { months = 1, day = 20 }
""",
    "lots": """
problem = "swing"
process = { kind = "jump_diffusion", start = 20, drift = 0, vol = 0.4, intensity = 2, jump_mean = 0.1, jump_vol = 0.2, steps = 3 }
terms = { strike = 20, max_rate = 2, min_total = 2, max_total = 5, lot = 1 }
""",
    "battery": """
problem = "storage"
process = { kind = "mean_reverting", forward = [50, 55, 50, 55], vol = 40, reversion = 1500, steps = 3, steps_per_year = 8760 }
terms = { capacity = 2, injection_rate = 1, withdrawal_rate = 1, efficiency = 0.9, max_withdrawn = 1.5, max_withdrawn_daily = 1.8 }
""",
    "book": """
problem = "hedging"
process = { kind = "heston", start = 100, drift = 0, vol = 0.2, reversion = 1, vol_of_vol = 0.5, steps = 2, steps_per_year = 12 }
terms = { book = [{ payoff = "put", strike = 95 }], instruments = { stock = { cost = 0.001 }, variance_swap = {} } }
objective = { kind = "cvar", tail = 0.5 }
""",
    "consumption": """
problem = "consumption"
process = { kind = "gbm", start = [1, 1], drift = [0.02, 0.08], vol = [0.02, 0.2], steps = 2 }
terms = { holdings = [0.5, 0.5] }
""",
    "pension": """
problem = "pension"
process = { kind = "gbm", start = [1, 1], drift = [0.02, 0.06], vol = [0.02, 0.2], steps = 2 }
objective = { kind = "mean_cvar", tail = 0.2, weight = 0.5 }
[terms]
wealth = 100
payments = 30
debt_rate = 0.08
cost = 0.002
turnover = 0.5
max_contribution = 5
contribution_cost = 1.2
""",
}

if __name__ == "__main__":
    from torchgal.dynamic import regression, table
    from torchgal.dynamic.cuts import lattice

    table.MOST_KNOTS, regression.BUMPS, lattice.NODES, lattice.OUTCOMES = (
        8,
        4,
        (1, 4, 4, 4),
        8,
    )  # to keep the files small
    for name, text in CONFIGS.items():
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            Path("config.toml").write_text(COMMON + text)
            assert not main(["run", "config.toml", "--out", name])
            policy, process = tg.load(name), prepare("config.toml", []).sources.training
            folder = shutil.copytree(name, STORED / name)
        paths = tg.simulate(policy.basis, process, scenarios=16)[1]
        seen = {variable: paths[variable].contiguous() for variable in process.start}
        torch.save([seen, policy.decisions(tg.Scenarios(seen))], STORED / f"{name}.pt")
        shutil.rmtree(folder / "events")
        for each in (".lock", "checkpoint.pt"):
            (folder / each).unlink(missing_ok=True)
