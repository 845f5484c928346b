"""A small problem with rules that can be searched and learned. As a script, it trains until it is killed."""

import os
import signal
import sys

import torch

import torchgal as tg
from torchgal.training.recording import journal

MARKET = tg.GBM(1.0, 0.05, 0.4, 2)
SLOW = {"scenarios": 512, "sampling": "sobol", "method": "sgd", "batch_size": 16, "max_steps": 48}


def allowed():
    return tg.Interval(lambda t, seen, sold: (0.0, (1 - sold).clamp(min=0, max=0.6)))


def sell(t, seen, sold, level):
    return (seen.price > level * (2 - t) / 2).double()


def basis(rule=sell, levels=(0.8, 1.3, 2.4)):
    return tg.Basis(tg.Family(rule, within=allowed(), name="sell", level=tg.Search(levels, 0.5, 3.0)))


def problem(strike=0.9, aversion=2.0, **more):
    def cashflow(t, seen, sold, sale):
        return sale * (seen.price - strike)

    risk = tg.Entropic(lambda sales, path: (sales * (path.price - strike)).sum(dim=1), risk_aversion=aversion)
    return tg.Problem(maximize=risk, allowed=allowed(), cashflow=cashflow, **more)


def kill_while_saving(number):
    """Die half way through writing the checkpoint with this number."""
    save, calls = torch.save, []

    def dying(content, file):
        calls.append(content)
        if len(calls) == number:
            file.write(b"PK half a checkpoint")
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        save(content, file)

    torch.save, journal.SAVE_EVERY = dying, 0.0


if __name__ == "__main__":
    kill_while_saving(3)
    tg.train(problem(), basis(), MARKET, run_dir=sys.argv[1], **SLOW)
