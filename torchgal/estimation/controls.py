"""Control variates: sums of each date's shock times something known before it, whose mean is exactly zero."""

import torch
from torch import Tensor

from torchgal.scenarios import Batch

MOST = 96
"""At most this many controls are fitted."""


def _known(batch: Batch, decisions: Tensor) -> Tensor:
    """Return what is known after each date but the last, (quantities, steps, n): a variable, a decision, their sum."""
    first = next(iter(batch.path))
    variable, decision = (
        value[:-1].reshape(batch.dates - 1, len(batch), -1) for value in (batch.values[first], decisions)
    )
    decision = decision[..., -1].to(variable)
    return torch.stack([variable.mean(dim=2), decision, decision.cumsum(dim=0)]).float()


class Martingales:
    """Controls for a process's scenarios, scaled on a ``pilot`` on which a mix made ``decisions``."""

    def __init__(self, pilot: Batch, decisions: Tensor) -> None:
        assert pilot.shocks is not None
        known, steps, factors = _known(pilot, decisions), pilot.dates - 1, pilot.shocks.shape[2]
        self.centre, spread = known.mean(dim=2, keepdim=True), known.std(dim=2, keepdim=True)
        self.precision = (1 / spread).where(spread > 1e-5 * self.centre.abs(), 0.0).nan_to_num(posinf=0.0)
        self.factors = min(factors, MOST // 4)
        self.kinds = min(8, MOST // (2 * self.factors))
        hats = max(1, min(steps, 6, MOST // (self.kinds * self.factors)))
        place = torch.linspace(0, hats - 1, steps, device=known.device)
        self.hats = (1 - (place - torch.arange(hats, device=known.device)[:, None]).abs()).clamp(min=0)

    def __call__(self, batch: Batch, decisions: Tensor) -> Tensor:
        """Return the controls, (n, controls)."""
        assert batch.shocks is not None
        x, now, so_far = ((_known(batch, decisions) - self.centre) * self.precision).clamp_(-4, 4)
        shocks = batch.shocks[len(batch.shocks) - len(x) :, :, : self.factors].float()
        makers = [lambda: x, lambda: so_far, lambda: x * so_far, lambda: x * x, lambda: now, lambda: x.tanh()]
        loads = [shocks, *(shocks * make()[..., None] for make in makers[: self.kinds - 1])]
        loads += [shocks.square() - 1] * (self.kinds > len(loads))
        return (
            torch.cat([(self.hats @ load.flatten(1)).unflatten(1, (len(batch), -1)) for load in loads])
            .transpose(0, 1)
            .flatten(1)
            .double()
        )


def _regress(controls: Tensor, terms: Tensor) -> Tensor:
    controls = controls - controls.mean(dim=0)
    gram = controls.T @ controls
    ridge = 1e-6 * gram.diagonal() + 1e-12 * gram.diagonal().max() + 1e-300
    return torch.linalg.solve(gram + ridge.diag(), controls.T @ (terms - terms.mean(dim=1, keepdim=True)).T).T


def fit_controls(controls: Tensor, terms: Tensor, unit: int) -> tuple[Tensor, Tensor]:
    """Return coefficients (series, controls) for a pilot's ``terms`` (series, n), and the variance left in a unit's mean.

    A series uses the controls only if, fitted on one half of the pilot, they lower the variance on the other.
    """
    half = terms.shape[1] // unit // 2 * unit
    halves = slice(0, half), slice(half, None)
    fits = [_regress(controls[part], terms[:, part]) for part in reversed(halves)]
    left = torch.cat([terms[:, part] - fit @ controls[part].T for part, fit in zip(halves, fits, strict=True)], dim=1)
    before, after = (series.unflatten(1, (-1, unit)).mean(dim=2).var(dim=1) for series in (terms, left))
    helps = after < 0.9 * before
    return _regress(controls, terms) * helps[:, None], after.where(helps, before)
