"""Rules that act on a fitted value to go."""

from torch import Tensor

from torchgal.basis.learned.kernels import read_table, regress
from torchgal.basis.learned.moves import Moves
from torchgal.basis.learned.rule import Learned, inputs
from torchgal.basis.learned.surface import along, best_wish, bracket
from torchgal.errors import InputError
from torchgal.feasible import Interval, Statement
from torchgal.scenarios import Seen

SEARCH_ROUNDS = 12
"""Twelve golden sections narrow a decision down to 0.3% of its range, where a concave value is flat to about 1e-5."""
EXPOSURES = "exposures-1"


def _interval(allowed: Statement) -> Interval:
    if (interval := allowed.as_interval()) is None:
        raise InputError("a rule that acts on a grid of levels needs a statement of limits, such as an Interval")
    return interval


class TableRule(Learned):
    """The best wish, tabulated at each date against the one variable and the level.

    Each of ``tensors["dates"]`` has ``knots`` (rising values of the variable), ``levels`` (the ends of an even grid) and
    ``wishes`` (knots, levels), which may lie past the limits.

    Any ``tensors["exposures-1"]`` decide nothing. For each date but the last they have the ``levels`` after the decision,
    and a ``table`` (knots, levels, 3).
    """

    kind = "table-1"
    exhaustive = True

    @property
    def is_hedged(self) -> bool:  # type: ignore[override]
        return EXPOSURES in self.tensors

    def _read(self, t: int, seen: Seen, state: Tensor, table: Tensor, ends: tuple[float, float]) -> Tensor:
        (name,) = seen
        knots, level = self.tensors["dates"][t]["knots"], self.allowed.level(state)
        return read_table(knots, table, ends, seen[name], level)

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        date = self.tensors["dates"][t]
        wish = self._read(t, seen, state, date["wishes"], date["levels"])
        return wish.clamp_(0, 1).round_() if _interval(self.allowed).all_or_nothing else wish

    def exposures(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        date = self.tensors[EXPOSURES][t]
        return self._read(t, seen, state, date["table"], date["levels"])[0]


class RegressionRule(Learned):
    """The wish that maximises today's cash flow plus a regression of the value to go on the inputs and the next level.

    Each of ``tensors["dates"]`` has the ``shape`` of the regression's terms, the ``levels`` after the decision (the ends
    of an even grid) and ``coefficients`` (terms, levels). ``tensors["sign"]`` turns cash flows into gains.
    """

    kind = "regression-1"

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        assert self.cash is not None
        fit, allowed, cash, sign = self.tensors["dates"][t], _interval(self.allowed), self.cash, self.tensors["sign"]
        level = self.allowed.level(state)
        low, high = allowed.span(t, seen, level)
        # Where there is no choice, or nothing is left to gain, the regression need not be read.
        matters = (low != high).reshape(-1) & fit["coefficients"].any().to(level.device)
        ahead = regress(inputs(t, seen, self.features).to(level), fit["shape"], fit["coefficients"], matters)
        ahead = ahead.contiguous()

        def worth(wish: Tensor) -> Tensor:
            return sign * cash(t, seen, level, wish) + along(ahead, allowed.move(t, seen, level, wish), *fit["levels"])

        rounds = 0 if allowed.all_or_nothing else SEARCH_ROUNDS
        return best_wish(worth, low, high, allowed.rest(level), rounds)[0]


class LookaheadTableRule(TableRule):
    """The best of the actions that ``Moves`` lists, given the value after the decision at knots of the one variable.

    It suits a set that is not convex, where the best wish jumps and cannot be interpolated. Each of ``tensors["dates"]``
    has ``knots``, the ``levels`` after the decision (the ends of an even grid), the values ``ahead`` (knots, levels), and
    the ``rounds`` of golden sections. ``tensors["sign"]`` turns cash flows into gains.
    """

    kind = "table-2"

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        table, level = self.tensors["dates"][t], self.allowed.level(state)
        row, down = bracket(table["knots"].to(level), inputs(t, seen)[:, 0].to(level))
        values = table["ahead"].to(level)
        return _best_move(self, t, seen, level, values[row].lerp_(values[1:][row], down[:, None]))


class LookaheadRegressionRule(RegressionRule):
    """The best of the actions that ``Moves`` lists, given a regression of the value after the decision.

    Its tensors are those of ``RegressionRule``, and at each date the ``rounds`` of golden sections. Where these are None,
    it searches as that rule does. Its ``shape`` may have products of inputs. ``tensors["exhaustive"]`` says that the fit
    leaves a network nothing to find.
    """

    kind = "regression-2"

    @property
    def exhaustive(self) -> bool:  # type: ignore[override]
        return bool(self.tensors.get("exhaustive", False))

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        fit, level = self.tensors["dates"][t], self.allowed.level(state)
        if fit["rounds"] is None or _interval(self.allowed).all_or_nothing:
            return super().wish(t, seen, state)
        ahead = regress(inputs(t, seen, self.features).to(level), fit["shape"], fit["coefficients"])
        return _best_move(self, t, seen, level, ahead)


def _best_move(rule: Learned, t: int, seen: Seen, level: Tensor, ahead: Tensor) -> Tensor:
    """Return the best wish, given the value ``ahead`` (scenarios, levels)."""
    assert rule.cash is not None
    date, allowed = rule.tensors["dates"][t], _interval(rule.allowed)
    moves = Moves(allowed, t, seen, level, rule.cash, rule.tensors["sign"], date["levels"], ahead.shape[1])
    return moves.best(ahead.T, date["rounds"])[0]
