"""Wrote ``minibatch-1``, when run as a script on the first release: an unfinished mini-batch run, and optimisers."""

import shutil
from contextlib import suppress
from pathlib import Path

import torch

import torchgal as tg

STORED = Path(__file__).with_name("minibatch-1")
OPTIONS = {"scenarios": 1024, "sampling": "sobol", "method": "mirror", "batch_size": 32}
OPTIMISERS = {"mirror": tg.MirrorDescent, "sgd": tg.ProjectedSGD}


def arguments():
    revenue = tg.Entropic(lambda take, path: (take * (path.price - 1)).sum(dim=1), risk_aversion=3.0)
    quota = tg.Constraint(tg.Mean(lambda take, path: take.sum(dim=1)), at_most=1.5, name="quota")
    rules = tg.Family(lambda t, seen, state, level: ((seen.price > level).double(), None), level=[0.9, 1.1, 1.3, 1.5])
    return tg.Problem(maximize=revenue, constraints=[quota]), rules, tg.GBM(1.05, 0.1, 0.3, 4, 4)


def descend(layer, optimiser):
    for _ in range(10):
        optimiser.zero_grad()
        (layer.weight - torch.tensor([0.7, 0.5, -0.1])).square().sum().backward()
        optimiser.step()
    return optimiser.average()[0]


if __name__ == "__main__":
    from torchgal.training import journal

    save = journal.Journal.save

    def save_and_stop(self):
        save(self)
        if self.step >= 24:
            raise KeyboardInterrupt

    journal.SAVE_EVERY, journal.Journal.save = 0.0, save_and_stop
    with suppress(KeyboardInterrupt):
        tg.train(*arguments(), run_dir=STORED / "run", **OPTIONS)
    shutil.rmtree(STORED / "run/events")
    (STORED / "run/.lock").unlink(missing_ok=True)
    for name, kind in OPTIMISERS.items():
        layer = tg.WeightLayer(3)
        optimiser = kind(layer.parameters())
        descend(layer, optimiser)
        torch.save([layer.state_dict(), optimiser.state_dict()], STORED / f"{name}.pt")
        torch.save(descend(layer, optimiser), STORED / f"{name}-later.pt")
