"""A store that loses part of what is put in, or whose withdrawals are capped: a battery with a warranty on its cycles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.facility import Facility


@dataclass(frozen=True)
class Cap:
    """At most ``limit`` is withdrawn in each period. ``periods`` numbers each date's, from zero."""

    name: str
    limit: float
    periods: np.ndarray


def withdrawal_caps(source: tg.Source, in_all: float | None, daily: float | None) -> list[Cap]:
    caps = []
    if in_all is not None:
        caps.append(
            Cap("left to withdraw", tg.check.number("max_withdrawn", in_all, least=0), np.zeros(source.dates, int))
        )
    if daily is not None:
        caps.append(Cap("left today", tg.check.number("max_withdrawn_daily", daily, least=0), _days(source)))
    return caps


def _days(source: tg.Source) -> np.ndarray:
    """Return each date's day. Without a calendar, date 0 begins one."""
    if source.calendar is not None:
        days = np.unique([label[:10] for label in source.calendar.labels], return_inverse=True)[1]
    else:
        days = (np.arange(source.dates) // max(round(source.steps_per_year / 365), 1)).astype(int)
    if days[-1] + 1 == source.dates > 1:
        raise tg.InputError(
            "max_withdrawn_daily needs several dates a day, such as hours; here withdrawal_rate caps each date"
        )
    return days


def battery(
    source: tg.Source,
    risk: tg.Risk | None,
    facility: Facility,
    efficiency: float | None,
    caps: list[Cap],
    money: Tensor,
    forward: Tensor,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem, and a basis of the intrinsic schedule and of doing as little as is allowed.

    ``money`` (3, dates) has the commodity's discount factor, and the discounted costs of a unit in and of a unit out.
    """
    if facility.ratcheted or facility.lot is not None:
        raise tg.InputError("efficiency and caps on withdrawals do not go with ratchets or lots; leave one kind out")
    efficiency = 1.0 if efficiency is None else tg.check.number("efficiency", efficiency, above=0)
    if efficiency > 1:
        raise tg.InputError(f"efficiency is the share of what is bought that is stored, at most 1, not {efficiency:g}")
    rates = np.array([each.constant for each in facility.rates]).clip(max=facility.capacity)
    levels, money_by_date = np.array([spans[0] for spans in facility.viable]), money.T.tolist()
    # At a negative price it pays to waste energy by charging and discharging in one date, which takes time for each.
    time_taken = np.divide(efficiency < 1, rates, out=np.zeros_like(rates), where=rates > 0)

    def date(t: int, seen: Any, m: Any) -> Any:
        level = m.state("level", facility.start, low=facility.keep * levels[t, 0], high=facility.keep * levels[t, 1])
        injection = m.decision("injection", low=0, high=rates[t, 0])
        withdrawal = m.decision("withdrawal", low=0, high=rates[t, 1])
        m.next(level, facility.keep * (level + injection - withdrawal))
        if time_taken[t].all():
            m.require("time", time_taken[t, 0] * injection + time_taken[t, 1] * withdrawal <= 1)
        for cap in caps:
            left = m.state(cap.name, cap.limit, low=0, high=cap.limit)
            if t < source.steps and cap.periods[t + 1] != cap.periods[t]:
                m.require(cap.name, withdrawal <= left)
                m.next(left, cap.limit)
            else:
                m.next(left, left - withdrawal)
        discount, cost_in, cost_out = money_by_date[t]
        price = discount * seen.price
        return (price / efficiency + cost_in) * injection - (price - cost_out) * withdrawal

    unit_costs = torch.cat([money[0] * forward / efficiency + money[1], money[2] - money[0] * forward])
    planned = _best_schedule(facility, unit_costs.numpy(), rates, levels, time_taken, caps)
    store = tg.Linear(date, source)
    intrinsic = tg.Rule(lambda t, seen, state: planned[t], within=store, name="intrinsic")
    idle = tg.Rule(lambda t, seen, state: 0 * planned[t], within=store, name="idle")
    problem = tg.Problem(
        maximize=risk or tg.Mean(), allowed=store, cashflow=store.gain, baselines={"intrinsic": intrinsic}
    )
    return problem, intrinsic + idle


def _best_schedule(
    facility: Facility,
    costs: np.ndarray,
    rates: np.ndarray,
    levels: np.ndarray,
    time_taken: np.ndarray,
    caps: list[Cap],
) -> Tensor:
    """Return the injections and withdrawals (dates, 2) of least ``costs``. The variables are (in, out, level)."""
    dates = len(rates)
    one, none = scipy.sparse.eye(dates, format="csr"), scipy.sparse.csr_matrix((dates, dates))
    rows = [scipy.sparse.hstack([*map(scipy.sparse.diags, time_taken.T), none])]
    limits = [np.ones(dates)]
    for cap in caps:
        sums = scipy.sparse.csr_matrix((np.ones(dates), (cap.periods, np.arange(dates))))
        rows.append(sums @ scipy.sparse.hstack([none, one, none]))
        limits.append(np.full(sums.shape[0], cap.limit))
    answer = scipy.optimize.linprog(
        np.append(costs, np.zeros(dates)),
        A_ub=scipy.sparse.vstack(rows),
        b_ub=np.concatenate(limits),
        A_eq=scipy.sparse.hstack([-one, one, one - facility.keep * scipy.sparse.eye(dates, k=-1)]),
        b_eq=facility.start * (np.arange(dates) == 0),
        bounds=[*((0, most) for most in rates.T.flatten()), *levels],
    )
    if not answer.success:
        given = " and ".join(f"{cap.limit:g} {'a day' if cap.periods.any() else 'in all'}" for cap in caps)
        raise tg.InputError(
            f"from start_level {facility.start:g}, the limits on the level cannot be met by withdrawing at most {given}; "
            "raise the cap, or change the levels"
        )
    return torch.from_numpy(answer.x[: 2 * dates].reshape(2, dates).T.copy())
