"""What a figure is a figure of, so that a policy is never certified by the optimum of another problem."""

from dataclasses import dataclass

import torch

from torchgal.basis import Basis
from torchgal.errors import InputError
from torchgal.model import Problem
from torchgal.scenarios import Batch, Process, Scenarios, Source, derive_seed, enumerated, stream
from torchgal.store import fingerprint

PATHS = 16
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Subject:
    """A problem's ``terms`` in words, and a ``digest`` of what a stand-in strategy decides and earns on a few scenarios.

    Digests can be compared only if their ``origin`` is the same: two processes, or two parts of one set of scenarios.
    """

    terms: tuple[str, ...]
    origin: str
    digest: tuple[float, ...]

    def difference(self, other: "Subject") -> str | None:
        """Say in what the two differ, or return None if nothing shows that they do."""
        if self.terms != other.terms:
            return "its objective, constraints or dates differ"
        if self.origin != other.origin or not (self.digest and other.digest):
            return None
        ours, theirs = (torch.tensor(each.digest, dtype=torch.float64).reshape(-1, 2) for each in (self, other))
        same = ((ours - theirs).abs() <= TOLERANCE * ours[:, 1:]).all()
        return None if same else "its limits, money or scenarios differ"


def _few(source: Source) -> tuple[str, Batch]:
    """Return a name for the source's kind, and scenarios that are the same for equal sources and for parts of a split."""
    law = "process" if isinstance(source, Process) else None
    if isinstance(source := enumerated(source), Scenarios):
        batch = source.take(0, PATHS).double() if source.exact else source.first_of_origin(PATHS).double()
        return law or f"fixed {float(batch.like.sum()):.9g}", batch
    batch = stream(source, PATHS, derive_seed("subject")).take(0, PATHS)
    return law or "simulator", batch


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
    try:
        with torch.no_grad():
            found = fingerprint(problem, Basis(), batch)
    except InputError:  # the stand-in needs finite limits
        return Subject(terms, origin, ())
    chances = batch.log_weights().cumsum(dim=0).sum().nan_to_num(neginf=0.0)
    digest = torch.cat(
        [found["decisions"].flatten(), found["money"][0].flatten(), torch.stack([chances, chances.abs() + 1])]
    )
    return Subject(terms, origin, tuple(digest.nan_to_num().tolist()))
