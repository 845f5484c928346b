"""Run folders, and the policies and checkpoints in them."""

from torchgal.store.fingerprint import difference, edition_of, fingerprint
from torchgal.store.folder import CHECKPOINT, EVENTS, FORMAT, POLICY, REPORT, RESULT, RUN, RunFolder
from torchgal.store.plain import plain
from torchgal.store.policies import describe_part, load_policy, restore_part, save_policy
from torchgal.store.succession import check_free, claim, recover, successor
from torchgal.store.writing import WriteError, atomic, writing_to

__all__ = [
    "CHECKPOINT",
    "EVENTS",
    "FORMAT",
    "POLICY",
    "REPORT",
    "RESULT",
    "RUN",
    "RunFolder",
    "WriteError",
    "atomic",
    "check_free",
    "claim",
    "describe_part",
    "difference",
    "edition_of",
    "fingerprint",
    "load_policy",
    "plain",
    "recover",
    "restore_part",
    "save_policy",
    "successor",
    "writing_to",
]
