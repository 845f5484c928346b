"""A constrained problem in a training loop of one's own: ``python -m experiments.own_loop --out runs/own``.

It buys when the price is above a trigger, for the best exponential utility, with a quota on the mean volume. Run it
again with more ``--epochs`` and it goes on from its checkpoint. ``tensorboard --logdir runs`` shows its curves.
"""

import argparse
from pathlib import Path

import torch
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torchgal as tg

MARKET = tg.GBM(start=1.05, drift=0.1, vol=0.3, steps=4, steps_per_year=4)
BASIS = tg.Family(
    lambda t, seen, state, level: ((seen.price > level).double(), None), level=torch.linspace(0.9, 1.5, 13)
)
SCENARIOS, RISK_AVERSION, QUOTA = 2048, 3.0, 1.5
PENALTY, DUAL_RATE = 0.5, 0.02
"""Of the augmented Lagrangian, in units of utility per unit of volume squared."""


def measures(volume, price):
    """Return E exp(−risk aversion · revenue), to be minimised, and the mean volume's excess over the quota."""
    revenue = ((price - 1.0) * volume).sum(dim=1)
    return torch.exp(-RISK_AVERSION * revenue).mean(), volume.sum(dim=1).mean() - QUOTA


def train(out: Path, epochs: int):
    """Train until ``epochs`` are done, and return the weights."""
    decisions, path = tg.simulate(BASIS, MARKET, scenarios=SCENARIOS)
    shuffler = torch.Generator()
    loader = DataLoader(TensorDataset(decisions, path.price), batch_size=128, shuffle=True, generator=shuffler)

    layer = tg.WeightLayer(len(BASIS), tg.Simplex())
    optimiser = tg.MirrorDescent(layer.parameters(), weights=layer.weights)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimiser, gamma=0.95)
    parts, checkpoint = {"layer": layer, "optimiser": optimiser, "scheduler": scheduler}, out / "checkpoint.pt"
    done, multiplier, excess = 0, 0.0, 0.0
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        done, multiplier, excess = saved["progress"]
        for name, part in parts.items():
            part.load_state_dict(saved[name])

    with SummaryWriter(out, purge_step=done + 1) as writer:
        for epoch in range(done + 1, epochs + 1):
            shuffler.manual_seed(epoch)
            if epoch in (2, 4, 8, 16):  # forget the way there, and then average out the noise
                optimiser.restart_average()
            for batch, price in loader:
                objective, violation = measures(layer(batch), price)
                # The price of volume comes from earlier batches. This batch's own noise in it would bias the gradient.
                optimiser.zero_grad()
                (objective + max(multiplier + PENALTY * excess, 0.0) * violation).backward()
                optimiser.step()
                excess += 0.2 * (violation.item() - excess)
                multiplier = max(multiplier + DUAL_RATE * violation.item(), 0.0)
            scheduler.step()

            objective, violation = measures(decisions.movedim(1, -1) @ optimiser.average()[0], path.price)
            writer.add_scalar("objective", objective, epoch)
            writer.add_scalar("volume", QUOTA + violation, epoch)
            writer.add_scalar("multiplier", multiplier, epoch)
            writer.add_scalar("lr", scheduler.get_last_lr()[0], epoch)
            state = {name: part.state_dict() for name, part in parts.items()} | {
                "progress": (epoch, multiplier, excess)
            }
            torch.save(state, partial := checkpoint.with_suffix(".partial"))
            partial.replace(checkpoint)  # so a kill never leaves half a checkpoint
    return optimiser.average()[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/own"))
    parser.add_argument("--epochs", type=int, default=40)
    arguments = parser.parse_args()
    for name, weight in zip(BASIS.names, train(arguments.out, arguments.epochs).tolist(), strict=True):
        if weight > 0.005:
            print(f"{weight:6.1%}  {name}")
