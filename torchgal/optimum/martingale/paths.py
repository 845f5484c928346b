"""Paths under a law Q, each with a term whose mean is below the risk of every hedge.

Trades are split into one at a *shadow price* between the bid and the ask (Jouini and Kallal 1995), and the rest of their
cost. For any Q that the risk measure allows, and any positions x,

    risk ≥ E_Q [what is owed + Σ rest of the cost − Σ x(t) · drift(t)] − Q's penalty

where drift(t) is the mean gain of the shadow prices over the next step, given date t. On each path x is then replaced by
the positions that are best with foresight, which gain little as Q leaves little drift.

The next variables are picked among branches that have the process's law, so that conditional means under Q are exact
sums. A hedger does not see the branches. Hence, where the process knows its variables' conditional means, the branches'
error in those is taken out of the gains.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgal.feasible import walk
from torchgal.feasible.trading import Trading
from torchgal.model import Problem
from torchgal.optimum.martingale.form import Form
from torchgal.optimum.tilt import Hedged
from torchgal.scenarios import Batch, Process, Seen, State, observe
from torchgal.scenarios.branching import branch
from torchgal.scenarios.quadrature import stratified, tail_strata

BRANCHES, BRANCHES_PER_POSITION, REACH = 32, 8, 4.0
"""Each position takes a degree of freedom from the branches. One factor's strata reach this many standard deviations."""


@dataclass(frozen=True)
class Tuning:
    """What shapes Q. The bound holds for any choice.

    ``ahead`` guesses each step's hedging error still to come, and the density's moves are multiplied by ``sharpness``.
    Shadow prices follow no-trade bands ``width`` times the guide's, and are the mid prices if that is zero. With ``fades``
    they near the mid prices as the dates run out, which suits a hedge that closes for free.
    """

    sharpness: float = 1.0
    width: float = 0.0
    fades: bool = False
    ahead: Tensor | None = field(default=None, compare=False)


def _place(centre: Tensor, reach: Tensor, held: Tensor) -> Tensor:
    """Return a shadow price's place, from −1 at the bid to 1 at the ask, by the position's place in its band.

    The cubic is the best for small costs (Kallsen and Muhle-Karbe 2015).
    """
    inside = ((centre - held) / reach).nan_to_num().clamp(-1, 1)
    return inside * (3 - inside.square()) / 2


class _Foresight:
    """The least loss so far of a trader who knows the path, for each position that may be held now.

    The loss is piecewise linear and each instrument's is apart, so only its limits and zero need be tried.
    """

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.choices = torch.stack([low, high, torch.zeros_like(low).clamp(low, high)])[:, None]
        self.held = self.losses = torch.zeros_like(self.choices[:1])

    def _trade(self, positions: Tensor, spread: Tensor, shadow: Tensor) -> Tensor:
        trades = positions - self.held[:, None]
        return (self.losses[:, None] + spread * trades.abs() - shadow * trades).amin(dim=0)

    def hold(self, spread: Tensor, shadow: Tensor, drift: Tensor) -> None:
        self.losses, self.held = self._trade(self.choices, spread, shadow) - self.choices * drift, self.choices

    def close(self, spread: Tensor, shadow: Tensor) -> Tensor:
        """Return each path's least loss, (n,)."""
        return self._trade(0 * self.choices[:1], spread, shadow)[0].sum(dim=1)


class Paths:
    """Draws the terms of a problem whose statement is ``trading``."""

    def __init__(self, problem: Problem, trading: Trading, process: Process) -> None:
        assert problem.allowed is not None
        self.problem, self.allowed, self.trading, self.process = problem, problem.allowed, trading, process
        self.branches = BRANCHES + BRANCHES_PER_POSITION * len(trading.low)

    def idle_loss(self, batch: Batch) -> Tensor:
        """Return the problem's own loss of holding nothing, which is what is owed."""
        start = self.allowed.level(self.allowed.begin(1, len(batch), batch.like.device))
        kept = self.problem.keep(start.expand(batch.dates, *start.shape), batch)[0]
        return self.problem.loss(self.problem.reported, kept, batch)

    def _shocks(self, count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
        if self.process.factors == 1:
            return tail_strata(count, self.branches, REACH, random)
        weights = torch.full((self.branches,), 1 / self.branches, dtype=torch.float64)
        return stratified(count, self.branches, self.process.factors, random), weights

    def _guide(self, t: int, variables: State, state: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value owed (n,), and the shadow price less the mid price and the band's position, (n, positions)."""
        seen, held = observe(variables), self.allowed.level(state).reshape(state.shape[1], -1)
        value, centre, reach = (each[0].nan_to_num(0, 0, 0) for each in self.trading.guide(t, seen, state))
        if not tuning.width:
            return value, torch.zeros_like(held), held
        centre, reach = centre.clamp(self.trading.low, self.trading.high), tuning.width * reach
        shadow = _place(centre, reach, held) * self.trading.quotes(t, seen)[2][0]
        shadow = shadow * (1 - t / self.process.steps if tuning.fades else 1.0)
        return value, shadow, held.clamp(centre - reach, centre + reach)

    def guided(self, batch: Batch) -> Tensor:
        """Return the decisions (dates, 1, n, ...) of the guide's own hedge."""

        def choose(t: int, seen: Seen, state: Tensor) -> Tensor:
            centre = self.trading.guide(t, seen, state)[1].nan_to_num(0, 0, 0)
            return self.allowed.step(t, seen, state, centre.reshape(self.allowed.level(state).shape))[0]

        start = self.allowed.begin(1, len(batch), batch.like.device)
        return torch.stack([step.decision for step in walk(self.allowed, batch.sights(), start, choose)])

    @torch.no_grad()
    def draw(self, form: Form, count: int, tuning: Tuning, random: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return the terms (count,) of fresh paths under the Lagrangian's ``form``, and each step's hedging errors (steps, count).

        Each step's surprise in the value owed has the mean zero under Q, and is taken off to lower the variance.
        """
        process, trading, rows = self.process, self.trading, torch.arange(count)
        total, density = torch.zeros(count, dtype=torch.float64), torch.ones(count, dtype=torch.float64)
        variables, state = process.initial(count, total), self.allowed.begin(1, count, total.device)
        if process.random_start:
            first = branch(process, 0, variables, self._shocks(count, random))
            variables = first.chosen(rows, torch.multinomial(first.probabilities, 1, generator=random)[:, 0])
        history, errors, steps, densities, allowed = [variables], [], [], [density], form.densities
        _, shadow, position = self._guide(0, variables, state, tuning)
        for t in range(1, process.dates):
            seen = observe(variables)
            state = self.allowed.step(t - 1, seen, state, position.reshape(self.allowed.level(state).shape))[1]
            branches = branch(process, t, variables, self._shocks(count, random))
            law, siblings = branches.probabilities, state.repeat_interleave(branches.probabilities.shape[1], dim=1)
            value, shadows, positions = map(branches.by_parent, self._guide(t, branches.states, siblings, tuning))
            fetches = branches.by_parent(trading.quotes(t, observe(branches.states))[0][0])
            if (expected := process.known_next(variables)) is not None:
                fetches = fetches - law[:, None] @ fetches + trading.quotes(t, observe(expected))[0][0, :, None]
            _, takes, spread = (each[0] for each in trading.quotes(t - 1, seen))
            gains = fetches + shadows - (takes + shadow)[:, None]

            # At shadow prices, what is owed is worth more by about the hedge's worth at their premium.
            owed, net = (
                value + (shadows * positions).sum(dim=2),
                gains - form.usual_toll(t - 1) / density[:, None, None],
            )
            hedged = Hedged(law, owed, net, trading.low, trading.high)
            sharpness = allowed.sharpness(hedged.error, None if tuning.ahead is None else tuning.ahead[t - 1])
            after = hedged.densities(allowed, density, tuning.sharpness * sharpness)
            tilted = law * after / density[:, None]
            drift, pick = (tilted[:, None] @ gains)[:, 0], torch.multinomial(tilted, 1, generator=random)[:, 0]
            steps.append((spread, shadow, drift))
            total -= value[rows, pick] - (tilted * value).sum(dim=1)
            if allowed.aversion:
                total -= (torch.xlogy(tilted, tilted) - torch.xlogy(tilted, law)).sum(dim=1) / allowed.aversion
            else:
                total -= (law * (form.penalty(after) - form.penalty(density)[:, None])).sum(dim=1) / density
                density = after[rows, pick]
            variables, shadow, position = branches.chosen(rows, pick), shadows[rows, pick], positions[rows, pick]
            history.append(variables)
            densities.append(density)
            errors.append(hedged.error)
        batch = Batch({name: torch.stack([each[name] for each in history]) for name in variables}, rows)
        trader, tolls = _Foresight(trading.low, trading.high), form.tolls(batch, torch.stack(densities), random)
        for (spread, shadow_before, drift), toll in zip(steps, tolls, strict=False):
            trader.hold(spread, shadow_before, drift - toll)
        total += trader.close(trading.quotes(process.steps, observe(variables))[2][0], shadow)
        return form.terms(total + self.idle_loss(batch), random), torch.stack(errors)
