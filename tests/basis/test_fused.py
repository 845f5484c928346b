"""A recorded rule decides as torch would, and one that could tell the difference is left to torch."""

import math
import re

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchgal as tg
from torchgal.basis import Basis, simulate, simulate_mix
from torchgal.basis.fused import recording, tape
from torchgal.scenarios import Batch, generator

pytestmark = pytest.mark.skipif(tape.KERNELS.library is None, reason="there is no C compiler")
DTYPES = [torch.float32, torch.float64]
SPECIAL = [0.0, -0.0, 1.0, 0.5, 0.1, -2.0, math.inf, -math.inf, math.nan, 1e-42, 1e-310, 100.0, -100.0, 800.0, -800.0]


@pytest.fixture(autouse=True, scope="module")
def record_small_batches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recording, "FEWEST_DECISIONS", 0)
        patch.setattr(recording, "FEWEST_A_DATE", 0)
        yield


def batch_of(dtype, dates=3, count=701):
    price, load = torch.randn(2, dates, count, generator=generator(0), dtype=dtype)
    load[:, : len(SPECIAL)] = torch.tensor(SPECIAL, dtype=dtype)
    return Batch({"price": price.exp(), "load": load.T.contiguous().T}, torch.arange(count))


def stepped(run, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recording, "FEWEST_DECISIONS", math.inf)
        return run(*arguments)


def replayed(family, batch):
    """Return what the tape alone gives, finite or not; or None if there is no tape."""
    if (found := family.as_tape(batch)) is None:
        return None
    out = torch.empty(batch.dates, len(family), len(batch), dtype=DTYPES[found.is_double])
    assert found.write(out) == bool(out.isfinite().all())
    return out


TENSORS = ["seen.price", "seen['load']", "state", "level", "single", "column", "scalar"]
NUMBERS = ["0", "2", "0.1", "-0.25", "3.0", "t", "numpy_number"]
COMPARISONS = [f"({a} {sign} {b})" for sign in ("<", "<=", ">", ">=", "==", "!=") for a, b in ("XE", "NX")]
GRAMMAR = {
    "X": [
        *("(-X)", "abs(X)", "X.float()", "X.double()", "(X ** 2)", "(X ** 3)", "torch.square(X)", "X.relu()"),
        *("torch.zeros_like(X)", "torch.full_like(X, 0.1)", "X.clamp(0.1, 1)", "torch.clip(X, max=0.1)"),
        *(f"({a} {sign} {b})" for sign in "+-*/" for a, b in ("XE", "EX", "BE")),
        *("torch.maximum(X, X)", "torch.min(X, X)", "X.clamp(min=X)", "X.clamp(max=X)", "X.clamp(X, X)", "X.sub(X)"),
        *("torch.where(B, E, E)", "X.where(B, E)", "B.float()", "B.double()"),
    ],
    "B": [*COMPARISONS, "(B & B)", "(B | B)", "(~B)"],
    "E": ["X", "N"],
    "N": NUMBERS,
}
"""X is a real tensor, B a tensor of truth values, N a number, and E either X or N."""


@st.composite
def expressions(draw):
    def grown(kind, depth):
        shortest = {"X": TENSORS, "B": COMPARISONS}.get(kind, GRAMMAR[kind])
        form = draw(st.sampled_from(shortest if depth > 0 and (depth > 2 or draw(st.booleans())) else GRAMMAR[kind]))
        return re.sub("[XBEN]", lambda match: grown(match[0], depth + 1), form)

    return grown("X", 0)


@settings(max_examples=400)
@given(expressions(), expressions(), st.sampled_from(DTYPES))
def test_arithmetic_is_torchs_to_the_last_bit(decision, state, dtype):
    names = {"torch": torch, "numpy_number": np.float64(0.7), "scalar": torch.tensor(0.1, dtype=torch.float64)}
    names |= {"single": torch.linspace(-1, 1, 701), "column": torch.tensor([[0.1], [1.0], [-3.0]], dtype=torch.float64)}
    rule = eval(f"lambda t, seen, state, level: ({decision}, {state})", names)
    family, batch = tg.Family(rule, state=0.5, level=[0.1, 1.0, 2.0]), batch_of(dtype)
    assume((found := replayed(family, batch)) is not None)
    torch.testing.assert_close(found, stepped(simulate, Basis(family), batch), rtol=0, atol=0, equal_nan=True)


def test_a_number_in_a_tensor_is_not_rounded_between_limits():
    number = torch.tensor(0.1, dtype=torch.float64)
    basis = Basis(tg.Rule(lambda t, seen, state: (number.clamp(seen.load, state), state), state=1.0))
    batch = batch_of(torch.float32)[len(SPECIAL) :]
    assert torch.equal(simulate(basis, batch), stepped(simulate, basis, batch))


@pytest.mark.parametrize("limited", [torch.relu, lambda x: x.clamp(max=0), lambda x: x.clamp(0.0, 0.0)])
def test_a_zero_keeps_its_sign_within_limits(limited):
    rule, batch = tg.Rule(lambda t, seen, _: (1 / limited(0 * seen.load), None)), batch_of(torch.float64)
    expected = stepped(simulate, Basis(rule), batch)
    torch.testing.assert_close(replayed(rule, batch), expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("function", "exact", "low", "high"),
    [
        (torch.exp, mpmath.exp, -80, 80),
        (torch.log, mpmath.log, 0.5, 2),
        (torch.log, mpmath.log, 1e-3, 1e6),
        (torch.erf, mpmath.erf, -7, 7),
        (torch.erf, mpmath.erf, 0, 1.5),
        (torch.sqrt, mpmath.sqrt, 0, 10),
    ],
)
def test_functions_are_within_two_units_in_the_last_place(function, exact, low, high, dtype):
    points = low + (high - low) * torch.rand(1, 2000, generator=generator(1), dtype=dtype)
    found = replayed(tg.Rule(lambda t, seen, _: (function(seen.x), None)), Batch({"x": points}, torch.arange(2000)))
    places = np.spacing(found.abs().flatten().numpy()).tolist()
    with mpmath.workdps(30):
        errors = [abs(y - exact(x)) for x, y in zip(points[0].tolist(), found.flatten().tolist(), strict=True)]
    assert max(error / place for error, place in zip(errors, places, strict=True)) < 2


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("function", [torch.exp, torch.log, torch.erf, torch.sqrt, torch.sigmoid, torch.special.ndtr])
def test_functions_treat_extremes_as_torch_does(function, dtype):
    rule, batch, tiny = tg.Rule(lambda t, seen, _: (function(seen.load), None)), batch_of(dtype), torch.finfo(dtype).eps
    expected = function(batch.values["load"])[:, None]
    torch.testing.assert_close(replayed(rule, batch), expected, rtol=4 * tiny, atol=tiny, equal_nan=True)


def cut_off(amount, most=1.0):
    return amount.clamp(max=most)


def threshold(t, seen, state, level):
    used, before = state
    take = torch.where((seen.price > level) & (seen.price > before), cut_off(1.5 - used) * math.exp(-0.1 * t), 0.0)
    return take if t else 0, (used + take, seen.price)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("strategies", [1, 5, 100])
def test_a_basis_and_its_mix_are_as_stepped(dtype, strategies, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    family = tg.Family(threshold, state=(0.0, 0.0), level=torch.linspace(0.5, 2, strategies))
    basis, batch = family + tg.Rule(lambda t, seen, _: (seen.price > 1, None)), batch_of(dtype, dates=6, count=5001)
    assert all(part.as_tape(batch) for part in basis.parts)
    torch.testing.assert_close(simulate(basis, batch), stepped(simulate, basis, batch), rtol=0, atol=0)
    weights = torch.rand(len(basis), generator=generator(2), dtype=torch.float64)
    for mix in ((basis, weights), (basis.select([0]), weights[:1]), (basis.select([strategies]), weights[:1] ** 0)):
        torch.testing.assert_close(simulate_mix(*mix, batch), stepped(simulate_mix, *mix, batch), rtol=1e-14, atol=0)


def test_a_changed_constant_is_followed():
    terms = {"scale": 1.0}
    basis, batch = Basis(tg.Rule(lambda t, seen, _: (terms["scale"] * seen.price, None))), batch_of(torch.float64)
    before, terms["scale"] = simulate(basis, batch), 2.0
    assert basis.parts[0].as_tape(batch) and torch.equal(simulate(basis, batch), 2 * before)


KEPT = []


def keeps(t, seen, state):
    KEPT.append(seen.price)
    return seen.price, state


def asks_the_type(t, seen, state):
    return seen.price * (2 if isinstance(seen.price, torch.Tensor) else 1), state


def catches(t, seen, state):
    try:
        return seen.price.tanh(), state
    except:  # noqa: E722
        return seen.price, state


def changes_in_place(t, seen, state):
    decision = state * seen.price
    state += 1
    return decision, state


def fills(t, seen, state):
    return state * seen.price, torch.add(state, 1, out=state)


def has_no_kernel(t, seen, state):
    return seen.price.tanh() if t == 2 else seen.price, state


def compares_a_function(t, seen, state):
    return (state > 1).double(), 2 * seen.price.log()


def divides_by_a_function(t, seen, state):
    gap = seen.price.log() - state.log()
    return gap / (gap.abs() + 1e-12), state


SIGNALS = {keeps: 0.5}


def hides_a_helper_in_a_key(t, seen, state):
    for signal in SIGNALS:
        return signal(t, seen, state)


NEGATED = torch.tensor([[1 + 3j]]).conj().imag


def reads_a_lazy_negative(t, seen, state):
    return NEGATED * seen.price, state


def decides_twice(t, seen, state):
    return (seen.price, state), state


@pytest.mark.parametrize(
    "rule",
    [keeps, asks_the_type, catches, changes_in_place, fills]
    + [
        has_no_kernel,
        compares_a_function,
        divides_by_a_function,
        hides_a_helper_in_a_key,
        reads_a_lazy_negative,
        decides_twice,
    ],
)
def test_other_rules_are_left_to_torch(rule):
    basis, batch = Basis(tg.Rule(rule, state=1.0)), batch_of(torch.float64)
    assert basis.parts[0].as_tape(batch) is None
    assert torch.equal(simulate(basis, batch), stepped(simulate, basis, batch))
    assert all(type(each) is torch.Tensor for each in KEPT)


def test_statements_several_assets_and_probes_are_left_to_torch():
    def rule(t, seen, state):
        return seen.price, state

    batch = batch_of(torch.float64)
    assets = Batch({"price": batch.like[..., None].expand(-1, -1, 2)}, batch.rows)
    assert tg.Rule(rule).as_tape(batch) and not tg.Rule(rule).as_tape(assets) and not tg.Rule(rule).as_tape(batch[:64])
    assert not tg.Rule(rule, within=tg.Stop()).as_tape(batch)


def test_a_tie_at_date_0_falls_as_in_a_small_batch():
    def buy(t, seen, left, level):
        take = torch.where(seen.price.log() < level.log(), left, 0.0)
        return take, left - take

    for start in np.linspace(0.9, 1.1, 41).tolist():
        decisions, _ = tg.simulate(tg.Family(buy, state=1.0, level=[start]), tg.GBM(start, 0.0, 0.1, 1), scenarios=256)
        assert not decisions[:, :, 0].any()


def test_a_state_that_sees_nothing_is_held_once_for_all_scenarios():
    schedule = tg.Family(
        lambda t, seen, left, rate: (left * seen.price, left - left * rate), state=1.0, rate=[0.1, 0.2]
    )
    _price, _load, *states = schedule.as_tape(batch_of(torch.float64))._loaded
    assert states and all(each.untyped_storage().nbytes() == 2 * 8 for each in states)


def test_an_error_from_outside_is_not_swallowed(monkeypatch):
    def ring(*_):
        raise TimeoutError

    monkeypatch.setattr(tape.Tape, "decide", ring)
    with pytest.raises(TimeoutError):
        tg.Rule(lambda t, seen, _: (seen.price, None)).as_tape(batch_of(torch.float64))


def test_training_and_evaluation_give_torchs_figures(monkeypatch):
    market, basis = tg.GBM(1.0, 0.1, 0.3, 5, 5), tg.Family(threshold, state=(0.0, 0.0), level=[0.9, 1.1, 1.3])
    problem = tg.Problem(maximize=tg.Entropic(lambda take, path: (take * (path.price - 1)).sum(dim=1), risk_aversion=3))

    def figures():
        result = tg.evaluate(tg.train(problem, basis, market, scenarios=1024), market, scenarios=4096)
        return [*result.weights.values(), result.policy.estimate, result.policy.bound]

    runs, run = [], tape.Tape._run
    monkeypatch.setattr(tape.Tape, "_run", lambda *arguments: runs.append(1) or run(*arguments))
    assert figures() == pytest.approx(stepped(figures), rel=1e-9) and runs


def test_derivatives_are_left_to_torch():
    scale, batch = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), batch_of(torch.float64)
    total = simulate(Basis(tg.Rule(lambda t, seen, _: (scale * seen.price, None))), batch).sum()
    assert torch.autograd.grad(total, scale)[0] == pytest.approx(float(batch.like.sum()))
    price = batch.like.requires_grad_()
    total = simulate(Basis(tg.Rule(lambda t, seen, _: (3 * seen.price, None))), batch).sum()
    assert torch.autograd.grad(total, price)[0].eq(3).all()


def test_a_decision_that_is_not_finite_is_refused_by_name():
    rule, weights = tg.Rule(lambda t, seen, _: (seen.load, None), name="wild"), torch.ones(1, dtype=torch.float64)
    for share in (weights, weights / 2):
        with pytest.raises(tg.InputError, match='"wild".* date 0'):
            simulate_mix(Basis(rule), share, batch_of(torch.float64))
