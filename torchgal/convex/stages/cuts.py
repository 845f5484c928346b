"""Cuts on a value to go, laid out for the stage solver."""

import numpy as np
from numpy.typing import NDArray

from torchgal.convex.stages.program import Array, Index

LANES = 8
"""Cuts lie in blocks of this many, coefficient by coefficient, so that the kernel scans them in vector registers."""


class Cuts:
    """For each of several nodes, planes (intercept, slopes) in ``width`` variables, of which the highest counts."""

    def __init__(self, nodes: int, width: int) -> None:
        self.width, self.counts = width, np.zeros(nodes, dtype=np.int64)
        self.blocks = self._empty(1)
        self.screens: NDArray[np.float32] | None = None
        """The kernel's copy in single precision, if it has made one of the present cuts."""
        self._listed: tuple[Array, Index] | None = None

    @staticmethod
    def of(planes: Array, counts: Index) -> "Cuts":
        """Return the cuts whose ``planes`` (cuts, 1 + width) are listed node after node, ``counts`` of each."""
        cuts = Cuts(len(counts), planes.shape[1] - 1)
        cuts.add(np.repeat(np.arange(len(counts)), counts), planes)
        return cuts

    def _empty(self, blocks: int) -> Array:
        empty = np.zeros((len(self.counts), blocks, 1 + self.width, LANES))
        empty[:, :, 0] = -np.inf
        return empty

    def add(self, nodes: Index, planes: Array) -> None:
        """Add each of ``planes`` to its node. The ``nodes`` must be in rising order."""
        places = self.counts[nodes] + np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
        self.counts += np.bincount(nodes, minlength=len(self.counts))
        if (needed := -(-int(self.counts.max()) // LANES)) > (held := self.blocks.shape[1]):
            self.blocks = np.concatenate([self.blocks, self._empty(max(needed - held, held // 2))], axis=1)
        self.blocks[nodes, places // LANES, :, places % LANES] = planes
        self.screens = self._listed = None

    def planes(self, node: int) -> Array:
        """Return a node's planes, (cuts, 1 + width)."""
        count = int(self.counts[node])
        return self.blocks[node, : -(-count // LANES)].transpose(0, 2, 1).reshape(-1, 1 + self.width)[:count]

    def table(self) -> Array:
        """Return all planes, (nodes, most cuts, 1 + width). Those that a node lacks have the intercept −∞."""
        return self.blocks.transpose(0, 1, 3, 2).reshape(len(self.counts), -1, 1 + self.width)[:, : self.counts.max()]

    def only(self, kept: NDArray[np.bool_]) -> "Cuts":
        """Return the cuts that are ``kept``, (nodes, most cuts)."""
        return Cuts.of(self.table()[kept], kept.sum(axis=1))

    def listed(self) -> tuple[Array, Index]:
        """Return what ``of`` takes. Checkpoints share these arrays until a cut is added."""
        if self._listed is None:
            self._listed = self.table()[np.arange(self.counts.max()) < self.counts[:, None]], self.counts.copy()
        return self._listed
