"""Quick checks that a problem is what it claims to be, on a few scenarios."""

import torch

from torchgal.basis import Basis, simulate
from torchgal.errors import InputError
from torchgal.feasible.convexity import is_convex
from torchgal.model.problem import Problem
from torchgal.scenarios import Batch, Source, generator, stream

CONVEXITY_PATHS, CHECKED_PATHS = 64, 37


def allows_mixing(problem: Problem, source: Source) -> bool:
    """Say whether the allowed set is convex, as declared or as probed on a few scenarios."""
    if problem.allowed is None:
        return True
    if problem.allowed.convex is not None:
        return problem.allowed.convex
    paths = stream(source, CONVEXITY_PATHS, 0).first(CONVEXITY_PATHS)
    batch = paths.take(0, paths.count).double()
    with torch.no_grad():
        return is_convex(problem.allowed, batch.sights(), batch.dates, batch.rows)


def check_problem(problem: Problem, basis: Basis, batch: Batch) -> None:
    """Run a few strategies on a few scenarios, and ``check_money`` on their decisions."""
    batch = batch[:CHECKED_PATHS].double()
    basis = basis.select(sorted({0, len(basis) // 3, len(basis) // 2, len(basis) - 1}))
    check_money(problem, basis, simulate(basis, batch), batch)


def check_money(problem: Problem, basis: Basis, decisions: torch.Tensor, batch: Batch) -> None:
    """Refuse a summary that is not linear, money that mixes scenarios, and cash flows that differ from the money."""
    if problem.summary is not None:
        _check_summary(problem, decisions[:, :, :CHECKED_PATHS], batch[:CHECKED_PATHS])
    kept = problem.keep(decisions, batch)
    for measure in problem.all_measures:
        losses = problem.losses(measure, kept, batch, basis.names)
        last = batch[-3:]
        apart = problem.losses(measure, problem.keep(decisions[:, :, -3:], last), last, basis.names)
        if (apart - losses[:, -3:]).abs().max() > 1e-6 * losses.abs().max():
            raise InputError(
                f"the money of the {measure.name} in one scenario depends on other scenarios; return each scenario's "
                "own money, and leave means over scenarios to the risk measure"
            )
    if problem.cashflow is not None and problem.reported.risk.money is not None:
        money = problem.reported.sign * problem.losses(problem.reported, kept, batch, basis.names)
        cash = problem.cash_of_each(decisions, batch)
        if (cash - money).abs().max() > 1e-6 * max(money.abs().max(), cash.abs().max()):
            strategy, row = divmod(int((cash - money).abs().argmax()), len(batch))
            raise InputError(
                f'the cash flows of "{basis.names[strategy]}" add up to {cash[strategy, row]:.7g} in scenario '
                f"{batch.rows[row]}, but its money is {money[strategy, row]:.7g}; cashflow must state the same money"
            )


def _check_summary(problem: Problem, decisions: torch.Tensor, batch: Batch) -> None:
    shape = (len(decisions), 2, *decisions.shape[2:])
    size = decisions.abs().max() + 1
    first, second = (size * torch.randn(shape, generator=generator("summary"), dtype=torch.float64).to(size)).unbind(1)
    a, b = (0.3, 0.7) if problem.weights.sums_to_one else (0.3, -1.9)
    one, two, mixed = problem.keep(torch.stack([first, second, a * first + b * second], dim=1), batch)
    if not (mixed - a * one - b * two).abs().max() <= 1e-6 * (one.abs().max() + two.abs().max()):
        raise InputError(
            "the summary is not linear in the decisions, so a mix of summaries would not be the summary of the mix; "
            "move constants, abs, max and the like into the money function, or leave the summary out"
        )
