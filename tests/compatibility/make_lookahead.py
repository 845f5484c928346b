"""Wrote ``lookahead-1``: runs whose rules try every candidate move. It is a record: never run it again."""

import shutil
from pathlib import Path

import torch

import torchgal as tg

STORED = Path(__file__).with_name("lookahead-1")
MARKETS = {"table-2": tg.GBM(1.0, 0.1, 0.3, 2, 2), "regression-2": tg.GBM([1.0, 1.0], 0.1, 0.3, 2, 2)}


def _limits(t, seen, level):
    return -(0.75 + 0.5 * (level > 1)).minimum(level), (0.4 - 0.1 * level).minimum(2 - level)


def _cashflow(t, seen, level, bought):
    price = seen.price.reshape(*seen.price.shape[:2], -1).mean(dim=2) if t < 2 else 1.0
    return -bought * price - 0.01 * bought.abs()


def problem():
    return tg.Problem(maximize=tg.Mean(), allowed=tg.Interval(_limits, start=0.5, convex=False), cashflow=_cashflow)


if __name__ == "__main__":
    from stored_problems import random_prices

    from torchgal.dynamic import regression, table

    table.MOST_KNOTS, regression.BUMPS = 8, 4  # keeps the files small
    for kind, market in MARKETS.items():
        folder = STORED / kind
        policy = tg.train(problem(), None, market, grow="learn", rounds=1, scenarios=256, method="full", run_dir=folder)
        prices = torch.tensor(random_prices(24, 1, market.start["price"].shape))
        torch.save([prices, policy.decisions(tg.Scenarios({"price": prices}))], STORED / f"{kind}.pt")
        shutil.rmtree(folder / "events")
        for name in (".lock", "checkpoint.pt"):
            (folder / name).unlink(missing_ok=True)
