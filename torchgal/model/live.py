"""A policy in use, one date at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgal.basis import Walk
from torchgal.errors import InputError, check_count
from torchgal.scenarios import Seen, observe
from torchgal.scenarios.arrays import by_asset

if TYPE_CHECKING:
    from torchgal.model.policy import Policy


@dataclass(frozen=True)
class Decision:
    """One date's ``decision``. If the actual state was given, ``planned`` is what the policy would do in its own."""

    date: int
    decision: Tensor
    planned: Tensor
    own_state: Tensor | None
    """The state that the policy's own decisions led to, before this one."""
    marginal_values: Tensor | None = None
    """What one more unit of each number of the state is worth, if the policy acts on cuts."""


class Live:
    """A policy in use: call ``step`` once for each date.

    One that begins at a given ``date`` replays no history. Its first step needs the ``actual`` state, and at each step
    that has one, every strategy decides afresh from it.
    """

    def __init__(self, policy: "Policy", date: int | None = None) -> None:
        self._policy, self._follows, self._unplaced = policy, date is not None, bool(date)
        allowed = policy.problem.allowed
        if date is not None and allowed is not None and allowed.hidden_state is not None:
            raise InputError(f"the policy depends on {allowed.hidden_state}, so it needs the history from date 0")
        if date is not None and (name := policy.needs_history()) is not None:
            raise InputError(
                f'strategy "{name}" may remember more than the state of what is allowed, so it needs the history from '
                "date 0; give that, or state its rule within the problem's allowed"
            )
        basis, self._weights = policy.active()
        self._walk = Walk(basis, torch.tensor([-1]), self._weights)
        self._walk.t = 0 if date is None else check_count("date", date, least=0)
        self._valued: Tensor | None = None
        self._state = None if allowed is None else allowed.begin(1, 1, self._weights.device)

    def step(self, seen: Mapping[str, Any], actual: Any = None) -> Decision:
        """Return the decision on today's variables.

        ``actual`` is the true state (holdings, or the volume so far) if it differs from the policy's own. The rules
        keep their own states, and the decision is projected onto what ``actual`` allows; a policy of cuts alone
        decides afresh from it, and so does any that began at a given date. The evaluated bound no longer applies.
        """
        t, allowed = self._walk.t, self._policy.problem.allowed
        if t >= self._policy.probe.dates:
            raise InputError(f"the policy ends at date {t - 1}; there is no decision for date {t}")
        labels = self._policy.labels
        today = {
            name: by_asset(f'variable "{name}" at date {t}', value, labels.get(name))[None]
            for name, value in seen.items()
        }
        self._policy.check_variables({name: value.shape[1:] for name, value in today.items()})
        today = {name: today[name] for name in self._policy.probe.path}
        if allowed is None and actual is not None:
            raise InputError("the problem does not state what is allowed, so a decision cannot follow an actual state")
        view = observe(today)
        true = None
        if allowed is not None and actual is not None:
            names = allowed.state_names(allowed.start.numel(), labels)
            true = allowed.actual_state(t, view, by_asset("actual", actual, names, others=False))
            allowed.check_state(t, view, true)
            if self._follows:
                self._walk.place(t, allowed, true)
                self._state, self._valued, self._unplaced, true = true, self._placed_value(true), False, None
        if self._unplaced:
            raise InputError(f"without the history before date {t}, the policy needs the actual state on it")
        fresh = None if true is None else self._walk.mix_from(today, true, self._weights)
        planned = self._walk.mix(today, self._weights)[None]
        if not planned.isfinite().all():
            raise InputError(f"the rules give {planned.flatten().tolist()} at date {t}; check today's variables")
        if allowed is None or self._state is None:
            return Decision(t, planned[0, 0], planned[0, 0], None)
        decision = (
            planned if true is None else allowed.project(t, view, true, planned if fresh is None else fresh[None])
        )
        margins = self._margins(t, view, self._state if true is None else true, planned)
        own, self._state = allowed.reading(t, view, self._state), allowed.advance(t, view, self._state, planned)
        return Decision(t, decision[0, 0], planned[0, 0], own[0, 0], margins)

    def _placed_value(self, state: Tensor) -> Tensor | None:
        return None if self._policy.valuation() is None else state.reshape(1, 1, -1)

    def _margins(self, t: int, seen: Seen, state: Tensor, planned: Tensor) -> Tensor | None:
        """Return the marginal values in ``state``, and take the valuation past the ``planned`` decision."""
        if (valuation := self._policy.valuation()) is None:
            return None
        own = valuation.start[None, None] if self._valued is None else self._valued
        self._valued = valuation.advance(t, seen, own, planned)
        return 0 - valuation.loss_to_go(t, seen, valuation.placed(own, state))[1][0, -state.shape[-1] :]
