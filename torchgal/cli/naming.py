"""Names for the numbers in a variable, a decision and a state."""

import torchgal as tg
from torchgal.cli.job import Job
from torchgal.report.paths import decision_names

_READY_MADE = {"swing": ("volume", "volume so far"), "storage": ("injection", "level")}


def parts(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name} {number}" for number in range(1, count + 1)]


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
