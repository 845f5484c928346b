"""Names for the numbers in a variable, a decision and a state."""

import torchgal as tg
from torchgal.cli.job import Job
from torchgal.feasible.statement import numbered as parts
from torchgal.report.paths import decision_names

__all__ = ["decision_parts", "parts", "state_parts"]


def decision_parts(job: Job, policy: tg.Policy, count: int) -> list[str]:
    return decision_names(policy, job.sources.whole, count)


def state_parts(job: Job, policy: tg.Policy) -> list[str]:
    """Return the names of what ``--actual`` gives, or none if the problem does not state what is allowed."""
    allowed = policy.problem.allowed
    if allowed is None:
        return []
    return allowed.state_names(allowed.start.numel(), policy.labels | job.sources.whole.labels)
