"""Running a rule through all dates on symbols."""

import struct
from collections.abc import Callable
from typing import Any

import torch

from torchgal.basis.fused.arithmetic import only_arithmetic
from torchgal.basis.fused.symbols import REALS, NotRecorded, Symbol, loaded
from torchgal.basis.fused.tape import KERNELS, Tape
from torchgal.scenarios import Batch, Seen, State

FEWEST_DECISIONS = 2**19
"""Fewer decisions are not worth a compiler."""
FEWEST_SCENARIOS = 128
"""Checks and fingerprints use fewer scenarios than this, so they always see the rule as torch runs it."""
FEWEST_A_DATE = 2**13
"""With fewer decisions a date, recording an operation takes about as long as torch takes to do it."""

_FAILURES = (
    NotRecorded,
    ArithmeticError,
    AttributeError,
    LookupError,
    NameError,
    RuntimeError,
    TypeError,
    ValueError,
    struct.error,
)
"""What a rule may raise on symbols. Torch meets any true fault again, and it is worded there."""


def record(
    rule: Callable[..., Any], strategies: int, batch: Batch, begin: Callable[[], tuple[Any, dict[str, Any]]]
) -> Tape | None:
    """Return the tape of ``rule`` on a batch, or None if torch must run it. ``begin`` gives its state and parameters."""
    a_date = strategies * len(batch)
    if len(batch) < FEWEST_SCENARIOS or a_date < FEWEST_A_DATE or batch.dates * a_date < FEWEST_DECISIONS:
        return None
    shown, dtype = {name: value for name, value in batch.values.items() if name[0] != "_"}, batch.like.dtype
    if not (shown and dtype in REALS and all(each.ndim == 2 and not each.is_neg() for each in shown.values())):
        return None
    try:
        if not only_arithmetic(rule, shown):
            return None
        state, parameters = begin()
        if not (only_arithmetic(parameters, shown) and KERNELS.take(*shown.values(), dtype=dtype)):
            return None
        tape = Tape(strategies, len(batch))
        _through_dates(tape, rule, shown, state, parameters)
    except _FAILURES:
        return None
    return tape


def _through_dates(tape: Tape, rule: Callable[..., Any], shown: State, state: Any, parameters: dict[str, Any]) -> None:
    loads, like = {name: tape.dated(value) for name, value in shown.items()}, next(iter(shown.values()))
    is_double = like.dtype is torch.float64
    for t in range(len(like)):
        today: dict[str, Any] = {name: Symbol(tape, load(t), is_double) for name, load in loads.items()}
        answer = rule(t, Seen(today), state, **parameters)
        if type(answer) is not tuple:
            raise NotRecorded
        decision, state = answer
        if type(decision) in (float, int):
            decision = like.new_tensor(decision)
        if type(decision) is not Symbol:
            if decision.ndim == 1:  # several decisions a date
                raise NotRecorded
            decision = loaded(tape, decision)
        tape.decide(t, decision.step, is_double if decision.is_truth else decision.is_double)
