"""What a date's surprise costs the decision maker who saw it coming.

Let V be the guess of the value before the date, W the bound on the path from then on, and x the level. Without risk
aversion, W(x) counts for

    E V(x) + W(x) − V(x)

where E is the mean over the branches, and W and the last V are those of the branch that was picked.

An entropic certainty equivalent is at most E_q gain + KL(q ‖ p) / aversion for every law q (Donsker and Varadhan), and
the best q is the true law p tilted by exp(−aversion · value). That depends on the level: a hedger who holds too many
shares fears a fall, and one who holds too few fears a rise. So each cell of the grid has its own q. The branch is picked
by the law r that suits a reference rule's level, and W(x) counts for

    E_q V(x) + KL(q ‖ p) / aversion + (q / r) · (W(x) − V(x))

whose mean under r is E_q W(x) + KL(q ‖ p) / aversion, whatever V is. A constant added to V changes only the last term.
It should be the usual W − V, or the decision maker would seek out large ratios q / r to multiply that, date after date.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.basis.learned.moves import read
from torchgal.basis.learned.surface import locate
from torchgal.dynamic.levels import Grid
from torchgal.optimum.cells import highest_ends

LARGEST_LOG_RATIO = 0.5
"""A cell's law leans away from the reference by about this much at most, since q / r multiplies the errors of the guess."""


@dataclass(frozen=True)
class Surprise:
    """The guess on the picked branch less its mean, (n, levels)."""

    amount: Tensor

    def __call__(self, value: Tensor) -> Tensor:
        return value - self.amount


@dataclass(frozen=True)
class RefinedSurprise:
    """A ``Surprise`` for values on a finer grid with the same ends. It is linear in the ``amount``, so its mean stays zero."""

    amount: Tensor

    def __call__(self, value: Tensor) -> Tensor:
        place = torch.linspace(0, self.amount.shape[1] - 1, value.shape[1], dtype=value.dtype)[:, None]
        return read(self.amount.T.neg().contiguous(), place).add_(value.T).T


@dataclass
class TiltedSurprise:
    """On each cell, a value counts for ``ratio`` (n, cells) times itself plus a line whose ends are ``left`` and ``right``.

    At the reference rule's ``cell`` (n,) the guess is ``guess`` (n,). It is raised by ``slack``, which a pilot leaves as
    None, to be measured on its own values.
    """

    ratio: Tensor
    left: Tensor
    right: Tensor
    cell: Tensor
    guess: Tensor
    slack: float | None = 0.0

    def __call__(self, value: Tensor) -> Tensor:
        if self.slack is None:
            self.slack = float((value.gather(1, self.cell[:, None])[:, 0] - self.guess).median())
        value = value - self.slack
        ends = self.left.addcmul(self.ratio, value[:, :-1]), self.right.addcmul(self.ratio, value[:, 1:])
        return highest_ends(*ends) + self.slack


def tilted_pick(
    values: Tensor, law: Tensor, level: Tensor, grid: Grid, aversion: float, chance: Tensor
) -> tuple[Tensor, ...]:
    """Return the branch (n,) that a uniform ``chance`` picks, and the parts of its ``TiltedSurprise``.

    ``values`` is the guess (n, branches, levels), ``law`` is (n, branches), and ``level`` (n,) is the reference rule's.
    """
    rows, (cell, place) = torch.arange(len(law)), locate(level.clamp(*grid.ends), *grid.ends, grid.points)
    here = torch.lerp(values[rows, :, cell], values[rows, :, cell + 1], place[:, None])
    log_tilt = -aversion * here - torch.logsumexp(law.log() - aversion * here, dim=1, keepdim=True)
    reference = (law.log() + log_tilt).exp()
    pick = _picked(reference, chance)
    lean = torch.add(values[..., :-1], values[..., 1:]).mul_(-aversion / 2).add_(here[..., None], alpha=aversion)
    lean.sub_(reference[:, None] @ lean).clamp_(-LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
    lean[rows, :, cell] = 0
    ratios = lean.exp()

    def mean(terms: Tensor) -> Tensor:
        return (reference[:, None] @ terms)[:, 0]

    total = mean(ratios)
    divergence = mean(lean.add_(log_tilt[..., None]).mul_(ratios)) / total - total.log()
    ratio, guess = ratios[rows, pick] / total, values[rows, pick]
    left, right = (
        mean(ratios * values[..., end]) / total + divergence / aversion - ratio * guess[:, end]
        for end in (slice(None, -1), slice(1, None))
    )
    return pick, ratio, left, right, cell, guess[rows, cell]


def _picked(law: Tensor, chance: Tensor) -> Tensor:
    """Return the branch of each row of ``law`` (n, branches) that a uniform ``chance`` (n,) in [0, 1) falls on."""
    mass = law.cumsum(dim=1)
    return (mass[:, :-1] <= chance[:, None] * mass[:, -1:]).sum(dim=1)
