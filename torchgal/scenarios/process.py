"""A process: a start, and a step from a state and a shock."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchgal import buffers
from torchgal.errors import InputError, check_choice, check_count, check_number
from torchgal.scenarios import noise
from torchgal.scenarios.batch import State, as_tensor, check_finite
from torchgal.scenarios.moments import KnownMoments

CUT = 10.0
"""Shocks are cut at this many standard deviations, and log prices at this many of their own at the horizon."""

MOST_STEPS = 100_000

STEPPING = ("initial", "advance", "unroll", "children", "cut", "set_cut", "set_tail_cut", "_move")
"""The methods that make up a process's law."""
MEANS = ("known_next", "known_mean")
"""The methods whose answers are taken for exact. A known volatility only shapes rules of thumb."""
COMPARED_PATHS, COMPARED_REACH = 256, 7.0
"""A subclass's own ``unroll`` is compared with its steps on this many plain scenarios, and on stressed ones that go about
this many standard deviations out, over the horizon or in one step."""
ROUNDING, SMALL_SHARE = 1e-9, 0.01
"""Paths are the same if they differ by less than the first share of a value, or of this quantile of its sizes."""
RESIDUE, LARGEST_MEANT = 1e-12, 1e6
"""A value below this share of the path's largest so far, or of that limit, is a zero but for rounding, and has no size."""


def check_steps(steps: Any, least: int = 1) -> int:
    """Return a number of steps, refusing one too large before anything is allocated."""
    count = check_count("steps", steps, least)
    if count > MOST_STEPS:
        raise InputError(f"a process takes at most {MOST_STEPS:,} steps, not {count:,}; take longer steps")
    return count


def as_names(assets: Any, count: int) -> list[str]:
    """Return the names of ``count`` assets."""
    names = [str(name) for name in assets] if isinstance(assets, Iterable) and not isinstance(assets, str) else []
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"assets must list {count} different names, one for each price, not {assets!r}")
    return names


def _unknown(*state: State) -> None:
    return None


class Process(KnownMoments):
    """A process of your own, over dates 0 to ``steps``.

    ``start`` maps variable names to their values at date 0. ``step(t, state, shock)`` returns the variables at date
    ``t`` from those at ``t - 1``; each is (scenarios, ...), and ``shock`` is (scenarios,) or, given ``factors``,
    (scenarios, factors): independent "normal" or "uniform" numbers. With ``random_start``, ``start`` comes before
    date 0 and ``step`` runs at date 0 too. Rules do not see variables whose names start with "_".

    >>> walk = Process({"x": 0.0}, lambda t, state, shock: {"x": state["x"] + shock}, steps=3)
    >>> walk.dates
    4
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A subclass that steps in its own way, or by a mixin, has other means than its parent knew."""
        super().__init_subclass__(**keywords)
        for mean in MEANS:
            nearest = next(vars(base) for base in cls.__mro__ if vars(base).keys() & {mean, *STEPPING})
            if mean not in nearest:
                setattr(cls, mean, getattr(Process, mean))

    def __setattr__(self, name: str, value: Any) -> None:
        """A process that is given its own way of stepping has other means than its class knew."""
        super().__setattr__(name, value)
        if name in STEPPING and callable(value):
            for mean in MEANS:
                vars(self).setdefault(mean, _unknown)

    def __init__(
        self,
        start: Mapping[str, Any],
        step: Callable[[int, State, Tensor], Mapping[str, Any]],
        steps: int,
        *,
        shocks: str = "normal",
        factors: int | None = None,
        random_start: bool = False,
        steps_per_year: float = 1.0,
    ) -> None:
        check_choice("law of shocks", shocks, ("normal", "uniform"))
        named = isinstance(start, Mapping) and all(isinstance(name, str) and name for name in start)
        if not named or all(name[0] == "_" for name in start):
            raise InputError('start must map variable names to values, as in {"price": 100.0}')
        if not callable(step):
            raise InputError(f"step must be a function (t, state, shock), not a {type(step).__name__}")
        self.start = {name: as_tensor(f"the start of {name}", value) for name, value in start.items()}
        self.steps = check_steps(steps, least=0 if random_start else 1)
        self.steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
        self.factors = 1 if factors is None else check_count("factors", factors)
        self.law = shocks
        self.random_start = random_start
        self.labels: dict[str, list[str]] = {}
        self.notes: list[str] = []
        self._step = step
        self._scalar_shock = factors is None

    @property
    def dates(self) -> int:
        return self.steps + 1

    @property
    def draws(self) -> int:
        """The number of dates that take a shock."""
        return self.steps + self.random_start

    def name_assets(self, assets: Sequence[str] | None, variable: str = "price") -> None:
        """Record the names of the components of ``variable``."""
        if assets is None:
            return
        self.labels[variable] = as_names(assets, self.start[variable].numel())

    def initial(self, count: int, like: Tensor) -> State:
        """Return ``start`` for ``count`` scenarios, in the dtype and on the device of ``like``."""
        return {name: value.to(like).expand(count, *value.shape).clone() for name, value in self.start.items()}

    def advance(self, t: int, state: State, normal: Tensor) -> State:
        """Return the state at date ``t``, given standard normal numbers of shape (scenarios, factors)."""
        shock = normal.clamp(-CUT, CUT)
        if self.law != "normal":
            edge = torch.finfo(shock.dtype).eps
            shock = torch.special.ndtr(shock).clamp(edge, 1 - edge)
        after = self._stepped(t, state, shock[:, 0] if self._scalar_shock else shock)
        if not isinstance(after, Mapping) or after.keys() != state.keys():
            got = list(after) if isinstance(after, Mapping) else type(after).__name__
            raise InputError(f"the process's step must return a dict of the variables {list(state)}, not {got}")
        result = {}
        for name, before in state.items():
            value = torch.as_tensor(after[name], dtype=normal.dtype, device=normal.device)
            if value.shape != before.shape and value.shape != before.shape[1:]:
                raise InputError(
                    f'the process\'s step gives "{name}" the shape {tuple(value.shape)} at date {t}; '
                    f"its start calls for {tuple(before.shape)}, with scenarios first"
                )
            result[name] = value.expand_as(before)
        return result

    def _stepped(self, t: int, state: State, shock: Tensor) -> Mapping[str, Any]:
        """Return what the step gives. One that fails on a GPU, for its CPU tensors or its use of NumPy, runs on the CPU."""
        if not shock.is_cpu:
            with suppress(RuntimeError, TypeError):  # on copies, which a step that fails may have changed
                return self._step(t, {name: value.clone() for name, value in state.items()}, shock.clone())
            state, shock = {name: value.cpu() for name, value in state.items()}, shock.cpu()
        return self._step(t, dict(state), shock)

    def unroll(self, shocks: Tensor, adapt: Callable[[int, State, Tensor], Tensor] | None = None) -> State:
        """Return the paths (dates, n, ...) that the ``shocks`` (draws, n, factors) drive.

        ``adapt(draw, state, shock)`` may replace each shock, knowing the state before it.
        """
        state = self.initial(shocks.shape[1], shocks)
        paths = {name: buffers.empty(value, (self.dates, *value.shape)) for name, value in state.items()}
        for t in range(self.dates):
            draw = t - 1 + self.random_start
            if draw >= 0:
                state = self.advance(t, state, shocks[draw] if adapt is None else adapt(draw, state, shocks[draw]))
            for name, value in state.items():
                paths[name][t] = value
        return paths

    def finite_paths(self, shocks: Tensor, first: int) -> State:
        """Return what ``unroll`` does, refusing NaN and infinity. The scenarios are numbered from ``first``."""
        paths = self.unroll(shocks)
        check_finite(paths, first)
        return paths

    def children(self, t: int, state: State, nodes: Tensor, weights: Tensor) -> tuple[State, Tensor]:
        """Return the states (n, B, ...) at date ``t`` that follow each of n states, and their probabilities (n, B).

        ``nodes`` are standard normal points, (B, factors) or (n, B, factors), with ``weights`` (B,). A finite law
        ignores both and gives its exact outcomes.
        """
        count, branches = len(next(iter(state.values()))), nodes.shape[-2]
        parents = {name: value.repeat_interleave(branches, dim=0) for name, value in state.items()}
        after = self.advance(t, parents, nodes.expand(count, -1, -1).reshape(count * branches, -1))
        return {name: value.unflatten(0, (count, branches)) for name, value in after.items()}, weights.expand(count, -1)

    def known_next(self, state: State) -> State | None:
        """Return the exact mean of each variable one step after ``state``, if the process knows it."""
        return None

    def at_cut(self, paths: State, shocks: Tensor) -> Tensor:
        """Say which scenarios touch the truncation."""
        return (shocks.abs() >= CUT).any(dim=2).any(dim=0)


def unrolls_its_steps(process: Process) -> bool:
    """Say whether the scenarios follow ``advance``. If a subclass unrolls them otherwise, its branches have another law."""
    author = next(base for base in type(process).__mro__ if "unroll" in vars(base))
    if author.__module__.startswith("torchgal.") and "unroll" not in vars(process):
        return True
    shocks = noise.independent(0, 0, COMPARED_PATHS, process.draws, process.factors).double()
    drifts = torch.linspace(-COMPARED_REACH, COMPARED_REACH, COMPARED_PATHS)[:, None] / max(process.draws, 1) ** 0.5
    shocks = torch.cat([shocks, shocks + drifts, shocks * (COMPARED_REACH / 3)], dim=1).clamp(-CUT, CUT)
    own, stepped = process.unroll(shocks.clone()), Process.unroll(process, shocks)
    return own.keys() == stepped.keys() and all(_alike(own[name], stepped[name]) for name in own)


def _alike(path: Tensor, other: Tensor) -> bool:
    """Say whether paths agree to rounding. Stressed ones may both be NaN.

    Near zero, rounding follows a number's smaller sizes. Its largest may be a mere placeholder, which would hide any change.
    """
    if path.shape != other.shape:
        return False
    size = other.abs()
    largest = size.nan_to_num(nan=0.0).cummax(dim=0).values.clamp(max=LARGEST_MEANT)
    sizes = size.where(size > RESIDUE * largest, torch.inf).flatten(0, 1)
    small = sizes.kthvalue(math.ceil(SMALL_SHARE * len(sizes)), dim=0).values
    scale = (size + small.nan_to_num(posinf=0.0)).nan_to_num(posinf=0.0)
    same = path.to(other).isclose(other, 0.0, 0.0, equal_nan=True)
    return bool((same | ((path - other).abs() <= ROUNDING * scale)).all())
