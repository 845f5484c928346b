"""Wrote ``subclass-1``, when run as a script with version 0.1.0: storage policies on a user's subclasses of processes."""

from pathlib import Path

import torch

import torchgal as tg

STORED = Path(__file__).with_name("subclass-1")


class Cap:
    def cut(self, t, price):
        return price.clamp(max=12.0)


class CappedReverting(Cap, tg.MeanReverting):
    pass


class CappedGBM(Cap, tg.GBM):
    pass


SOURCES = {
    "reverting": CappedReverting([10.0, 9.0, 9.5, 11.0, 12.0, 10.3], 0.8, 20.0, 5, 12),
    "gbm": CappedGBM(10.0, 0.3, 0.8, 5, 12),
}


def storage(source):
    return tg.problems.storage(source, capacity=3, injection_rate=1, withdrawal_rate=1, final_level=0)


def decisions(policy):
    """Return the decisions on flat prices, so finely spaced that a moved threshold shows."""
    return policy.decisions(tg.Scenarios({"price": torch.linspace(7, 14, 201).double()[:, None].expand(-1, 6)}))


if __name__ == "__main__":
    for name, source in SOURCES.items():
        policy = tg.train(*storage(source), source, scenarios=1024, run_dir=STORED / name)
        torch.save(decisions(policy).float(), STORED / f"{name}.pt")
