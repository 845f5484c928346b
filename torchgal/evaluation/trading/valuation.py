"""One pass over some scenarios that gives all of a trader's figures."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.basis import Basis, simulate, simulate_mix
from torchgal.estimation import Estimate, Sampling
from torchgal.evaluation.trading import deltas, triggers
from torchgal.evaluation.trading.figures import Columns, Trading
from torchgal.evaluation.trading.sample import Sample
from torchgal.feasible import Statement, replay
from torchgal.model import Policy
from torchgal.scenarios import Batch, Process, Scenarios, Source

INTRINSIC = "intrinsic"
"""A problem on one price that has a baseline of this name is a commodity contract."""


@torch.no_grad()
def trading_figures(
    policy: Policy, source: Source, sampling: Sampling, figures: tuple[Estimate, Estimate, Estimate], evaluated: int
) -> Trading | None:
    """Return a trader's figures, or None if the problem has no one price or does not state what is allowed.

    ``figures`` are the policy's, the intrinsic schedule's, and the gain over that, on ``evaluated`` scenarios.
    """
    problem, allowed, price = policy.problem, policy.problem.allowed, policy.probe.values.get("price")
    if allowed is None or price is None or price.ndim != 2:
        return None
    sample, known = Sample(source, sampling, evaluated, problem.decision_work), source.known_mean()
    first, mix = sample.first, policy.active()
    forward = _mean_price(sample) if known is None else known.cpu()
    curve = deltas.at_prices(replace(first, log_weight=None), forward.to(first.like)[:, None])
    schedule = simulate(Basis(problem.baselines[INTRINSIC]), curve)[:, 0]
    buckets = deltas.buckets_of(source, forward)
    slopes, few = deltas.Slopes(problem, source, forward, buckets), sample.few
    decided = simulate_mix(*mix, few)
    held = not deltas.limits_read_price(problem, decided, few.double())
    lacking = _why_no_triggers(policy, few, decided) if held else "what is allowed depends on the price"
    offered = [] if lacking else triggers.choices(allowed, first, torch.cat([decided, schedule], dim=1))

    planned = _sums(allowed, schedule, curve)
    sums, found = torch.zeros_like(planned), []
    for batch in sample.chunks():
        decisions = simulate_mix(*mix, batch)
        sums += _sums(allowed, decisions, batch) / sample.count
        found.append(slopes.of(decisions, batch.double()))

    names = allowed.decision_names(decided[0, 0].numel(), policy.labels)
    delta_table = deltas.delta_table(problem, sample, buckets, sample.joined(found, 1 + len(buckets.names)))
    trigger_table: Columns = {title: [] for title in triggers.TITLES}
    if len(offered) > 1:  # each choice is one more run of the policy, so they share the work of one
        fewer = Sample(source, sampling, evaluated // len(offered), problem.decision_work)
        trigger_table = triggers.trigger_table(policy, fewer, offered, names)
    notes = []
    if not held:
        delta_table = {title: [] for title in delta_table}
        notes.append(f"There are no deltas or triggers, since {lacking}; take a sensitivity instead.")
    elif not trigger_table["price"]:
        notes.append(f"There are no triggers, since {lacking or 'today leaves no choice that the price bears on'}.")
    if held and problem.constraints:
        notes.append("Deltas and triggers leave out what a change of price does to the constraints.")
    exact = known is not None and (isinstance(source, Process) or (isinstance(source, Scenarios) and source.exact))
    loss, reported = deltas.loss_of(problem, schedule, curve), problem.reported
    in_money = reported.risk.shifts and torch.equal(reported.risk.quote(loss, reported.sign), loss)
    return Trading(
        *_split_value(*figures, reported.sign * float(loss) if exact and in_money else None, reported.sign),
        deltas=delta_table,
        profile=_profile(policy, source, names, forward, ranks.total(sums), planned),
        triggers=trigger_table,
        scenarios=sample.count,
        notes=notes,
    )


def _split_value(
    policy: Estimate, schedule: Estimate, gain: Estimate, on_curve: float | None, sign: float
) -> tuple[Estimate, Estimate]:
    """Return the intrinsic and the extrinsic value. Where the curve is known, the first has no sampling error."""
    if on_curve is None:
        return Estimate(schedule.estimate, schedule.stderr, schedule.bound, schedule.reliable), gain
    estimate, bound = (sign * (on_curve - figure) for figure in (policy.estimate, policy.bound))
    return Estimate(on_curve, 0.0, on_curve, True), replace(policy, estimate=estimate, bound=bound)


def _mean_price(sample: Sample) -> Tensor:
    total = 0 * sample.first.values["price"][:, 0]
    for batch in sample.chunks():
        total += batch.values["price"].double() @ batch.log_weights().exp() / sample.count
    return ranks.total(total).cpu()


def _why_no_triggers(policy: Policy, few: Batch, decided: Tensor) -> str | None:
    if any((value[0] != value[0, :1]).any() for value in few.values.values()):
        return "date 0 differs between the scenarios"
    if decided[0, 0].numel() > triggers.MOST_DECISIONS:
        return f"a decision has more than {triggers.MOST_DECISIONS} numbers"
    if (name := policy.needs_history()) is not None:
        return f'strategy "{name}" cannot go on from another decision than its own'
    return None


def _sums(allowed: Statement, decisions: Tensor, batch: Batch) -> Tensor:
    """Return the weighted sums over the scenarios of each decision and of the state before it, (dates, numbers)."""
    weights, rows = batch.log_weights().exp(), []
    for t, seen, state, decision in replay(allowed, batch.sights(), decisions[:, None]):
        parts = (part.reshape(len(batch), -1) for part in (decision, allowed.reading(t, seen, state)))
        rows.append(torch.cat([weights @ part for part in parts]))
    return torch.stack(rows)


def _profile(
    policy: Policy, source: Source, names: list[str], forward: Tensor, means: Tensor, schedule: Tensor
) -> Columns:
    assert policy.problem.allowed is not None
    states = policy.problem.allowed.state_names(means.shape[1] - len(names), policy.labels)
    titles = ["forward", *names, *states, *(f"{INTRINSIC} {name}" for name in (*names, *states))]
    values = torch.cat([forward[:, None], means.cpu(), schedule.cpu()], dim=1) + 0.0
    columns: Columns = {"date": list(range(source.dates)) if source.calendar is None else source.calendar.labels}
    for title, column in zip(titles, values.T.tolist(), strict=True):
        columns[f"{title}'" if title in columns else title] = column
    return columns
