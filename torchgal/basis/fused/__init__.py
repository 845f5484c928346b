"""A user's rule in one pass over memory: its arithmetic is recorded for all dates, and a kernel replays that."""

from torchgal.basis.fused.recording import record
from torchgal.basis.fused.tape import Tape

__all__ = ["Tape", "record"]
