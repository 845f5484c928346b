"""What a figure is a figure of, so that a policy is never certified by the optimum of another problem."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgal.basis import Basis
from torchgal.errors import InputError
from torchgal.model import Problem
from torchgal.scenarios import Batch, Process, Scenarios, Source, derive_seed, enumerated, stream
from torchgal.store import fingerprint

PATHS = 16
"""A problem is tried on this many scenarios. The cost lies in the dates, so fewer would not be faster."""
TOLERANCE = 1e-6
"""Digests agree if they differ by no more than this share of their size."""
OTHER_SOURCE = (
    "The policy and the bound on the optimum rest on different scenarios, so a gap holds only if both follow one law."
)


@dataclass(frozen=True, eq=False)
class Subject:
    """A problem's ``terms`` in words, and a ``digest`` of what a stand-in strategy decides and earns on a small ``batch``.

    Sources can be compared only if their ``origin`` is the same: two processes, two simulators, two exact laws, or two
    parts of one sample. The digest is taken at once, since a user's functions may read variables that change later.
    """

    terms: tuple[str, ...]
    origin: str
    batch: Batch
    digest: Tensor | None
    problem: Problem | None

    def __getstate__(self) -> dict[str, Any]:
        """A problem holds users' functions, which pickle refuses."""
        return vars(self) | {"problem": None}

    def difference(self, other: "Subject") -> str | None:
        """Say in what the two differ, or return None if nothing shows that they do."""
        if self.terms != other.terms:
            return "its objective, constraints or dates differ"
        if self.origin == other.origin:
            return "its limits, money or scenarios differ" if _differ(self.digest, other.digest) else None
        for tried, known in ((other, self), (self, other)):
            if tried.problem is not None and (digest := _digest(tried.problem, known.batch)) is not None:
                return "its limits or money differ" if _differ(known.digest, digest) else None
        return None


def _differ(ours: Tensor | None, theirs: Tensor | None) -> bool:
    if ours is None or theirs is None:
        return False
    return not ((ours - theirs).abs() <= TOLERANCE * ours[:, 1:]).all()


@torch.no_grad()
def _digest(problem: Problem, batch: Batch) -> Tensor | None:
    """Return rows of an uneven sum and its size, for the decisions, the money and the probabilities."""
    try:
        found = fingerprint(problem, Basis(), batch)
    except InputError:  # the stand-in needs finite limits, and the problem its own variables
        return None
    chances = batch.log_weights().cumsum(dim=0).sum().nan_to_num(neginf=0.0).cpu()
    return torch.cat(
        [found["decisions"], found["money"][0], torch.stack([chances, chances.abs() + 1])[None]]
    ).nan_to_num()


def _few(source: Source) -> tuple[str, Batch]:
    """Return a name for the source's kind, and scenarios that are the same for equal sources and for parts of a split."""
    law = "process" if isinstance(source, Process) else None
    if not isinstance(source := enumerated(source), Scenarios):
        return law or "simulator", stream(source, PATHS, derive_seed("subject")).take(0, PATHS)
    if source.exact:
        return law or "exact", source.take(0, PATHS).double()
    batch = source.first_of_origin(PATHS).double()
    return f"sample {float(batch.like.sum()):.9g}", batch


def subject(problem: Problem, source: Source) -> Subject | None:
    """Return the subject of a problem on a source. Without a statement no optimum can be bounded, so there is none."""
    if problem.allowed is None:
        return None
    measures = problem.measures if problem.quote is None else [problem.reported]
    terms = (
        str(source.dates),
        *(f"{m.risk.describe()} {m.sign} {float(m.limit)} {m.penalty and float(m.penalty)}" for m in measures),
    )
    origin, batch = _few(source)
    return Subject(terms, origin, batch, _digest(problem, batch), problem)
