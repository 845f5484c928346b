"""A look at a source's scenarios, for building a problem and its rules."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.errors import check_count
from torchgal.scenarios.batch import Batch, Seen
from torchgal.scenarios.simulator import Simulator
from torchgal.scenarios.streams import Source, check_source, stream

_SIMULATOR_COUNT, _SIMULATOR_SEED = 4096, 16_431_281
"""What a simulator is asked for. Stored runs rebuild their rules from its answer, so these never change."""


@dataclass(frozen=True)
class Preview:
    """Some scenarios: each variable of ``path`` is (scenarios, dates, ...), and their ``probabilities`` sum to one."""

    path: Seen
    probabilities: Tensor


def preview(source: Source, scenarios: int = 1024) -> Preview:
    """Return the first ``scenarios`` of a source, to learn its variables and their sizes, or to scale a rule.

    They are the same at each call and in each version, so rules that are built on them keep their fingerprint.

    >>> from torchgal import GBM
    >>> tuple(preview(GBM([1.0, 2.0], 0.05, 0.2, steps=3), 16).path.price.shape)
    (16, 4, 2)
    """
    count = check_count("scenarios", scenarios)
    if isinstance(source, Simulator):
        drawn = source.block(max(count, _SIMULATOR_COUNT), _SIMULATOR_SEED)
        batch = Batch({name: value[:, :count].double() for name, value in drawn.items()}, torch.arange(count))
    else:
        first = stream(check_source(source), count, 0, sobol=True).first(count)
        batch = first.take(0, first.count).double()
    return Preview(batch.path, batch.log_weights().softmax(dim=0))
