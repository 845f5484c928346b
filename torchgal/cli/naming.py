"""Names for the numbers in a variable, a decision and a state."""

import torchgal as tg
from torchgal.cli.job import Job
from torchgal.feasible.statement import numbered as parts
from torchgal.report.paths import decision_names

__all__ = ["decision_parts", "parts", "state_parts"]

_READY_MADE = {"swing": ("volume", "volume so far"), "storage": ("injection", "level")}
"""The trade's words for the decision and the state, where the statement has only general ones."""


def decision_parts(job: Job, policy: tg.Policy, count: int) -> list[str]:
    known = _READY_MADE.get(job.config["problem"])
    return [known[0]] if known else decision_names(policy, job.sources.whole, count)


def state_parts(job: Job, policy: tg.Policy) -> list[str]:
    """Return the names of what ``--actual`` gives, or none if the problem does not state what is allowed."""
    allowed = policy.problem.allowed
    if allowed is None:
        return []
    known = _READY_MADE.get(job.config["problem"])
    return [known[1]] if known else allowed.state_names(allowed.start.numel(), policy.labels | job.sources.whole.labels)
