"""Run folders, and the policies and checkpoints in them."""

from torchgal.store.fingerprint import difference, fingerprint
from torchgal.store.folder import CHECKPOINT, EVENTS, FORMAT, POLICY, RESULT, RunFolder, atomic
from torchgal.store.policies import describe_part, load_policy, restore_part, save_policy

__all__ = [
    "CHECKPOINT",
    "EVENTS",
    "FORMAT",
    "POLICY",
    "RESULT",
    "RunFolder",
    "atomic",
    "describe_part",
    "difference",
    "fingerprint",
    "load_policy",
    "restore_part",
    "save_policy",
]
