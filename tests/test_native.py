"""Compiled loops give the same results on any threads: torch's, their own, or none."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.autograd import forward_ad

import torchgal as tg
from torchgal import buffers, native
from torchgal.scenarios import generator, observe

SOURCE = """
#include <stdint.h>
typedef struct { int64_t *firsts, *visits; double refused; } Job;
int visit(const Job *job, int64_t first, int64_t last) {
    for (int64_t row = first; row < last; row++) job->firsts[row] = first, job->visits[row]++;
    return !(first <= job->refused && job->refused < last);
}
"""


@pytest.fixture(scope="module")
def kernels(tmp_path_factory):
    (source := tmp_path_factory.mktemp("native") / "visit.c").write_text(SOURCE)
    if (built := native.Kernels("visit", source, visit="ppd")).library is None:
        pytest.skip("there is no C compiler")
    return built


@pytest.fixture(params=["torch's threads", "own threads", "no team"])
def threads(request, monkeypatch):
    if request.param != "torch's threads":
        monkeypatch.setattr(native, "_region" if request.param == "own threads" else "_team", lambda: None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


def is_shared_out(kernels, rows, grain, refused=-1.0):
    firsts, visits = torch.zeros(2, rows, dtype=torch.long)
    kernels.share("visit", rows, grain, firsts, visits, refused)
    return bool(visits.eq(1).all()) and torch.equal(firsts, torch.arange(rows) // grain * grain)


@pytest.mark.parametrize(("rows", "grain"), [(0, 4), (1, 4), (4, 4), (5, 4), (1000, 1), (30_001, 64)])
def test_each_row_is_visited_once_in_the_same_runs(kernels, threads, rows, grain):
    assert is_shared_out(kernels, rows, grain)


def test_a_run_that_finds_no_memory_is_an_error(kernels, threads):
    with pytest.raises(MemoryError, match="no room"):
        is_shared_out(kernels, 1000, 7, refused=999.0)


def test_callers_in_several_threads_do_not_disturb_each_other(kernels, threads):
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(lambda rows: is_shared_out(kernels, rows, 16), range(500, 530)))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="processes do not fork here")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_threads(kernels, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert is_shared_out(kernels, 1000, 10)

    def work():
        raise SystemExit(0 if is_shared_out(kernels, 1000, 10) else 1)

    (child := multiprocessing.get_context("fork").Process(target=work, daemon=True)).start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_tensors_under_vmap_or_autograd_are_left_to_torch(kernels):
    plain, taken = torch.ones(2, 3), []
    torch.vmap(lambda row: taken.append(kernels.take(row)) or row)(plain)
    assert taken == [False] and kernels.take(plain) and not kernels.take(plain.clone().requires_grad_())


def wealth(numbers):
    return tg.Budget(1, 1.0).wealth(1, observe({"price": numbers[0]}), numbers)


def risk(numbers):
    return tg.Entropic(risk_aversion=2.0).threshold(numbers[..., 0], numbers.new_zeros(numbers.shape[1]))


def prices(numbers):
    return tg.GBM(1.0, 0.0, 0.2, steps=1).unroll(numbers)["price"]


NUMBERS = torch.rand(1, 5000, 1, generator=generator(0), dtype=torch.float64)


@pytest.mark.parametrize("function", [wealth, risk, prices])
def test_constants_may_be_worked_out_inside_a_transform(function):
    slope = torch.func.grad(lambda factor: factor * function(NUMBERS).sum())(NUMBERS.new_ones(()))
    torch.testing.assert_close(slope, function(NUMBERS).sum())


def test_large_batches_may_be_unrolled_inside_a_transform():
    shocks = NUMBERS.repeat(1, buffers.HUGE_FROM // NUMBERS.nbytes + 1, 1)
    slope = torch.func.grad(lambda start: tg.GBM(start, 0.0, 0.2, steps=1).unroll(shocks)["price"].mean())
    torch.testing.assert_close(slope(NUMBERS.new_ones(())), prices(shocks).mean())


def prices_by_vol(numbers):
    return tg.GBM(1.0, 0.0, numbers.mean(), steps=1).unroll(NUMBERS)["price"]


def prices_by_start(numbers):
    return tg.GBM(numbers.mean(), 0.0, 0.2, steps=1).unroll(NUMBERS)["price"]


def reservoir():
    def month(t, seen, m):
        water, used = m.state("water", start=10.0, low=0, high=20), m.decision("used", low=0, high=9)
        m.next(water, water + seen.inflow - used)
        return -used

    return tg.Linear(month, tg.Finite({"inflow": [1.0, 5.0]}, steps=2, start=0))


def water_after(used, inflow):
    statement = reservoir()
    state = statement.begin(1, used.shape[1], used.device)
    statement.advance(0, observe({"inflow": inflow.detach()[0, :, 0]}), state, used.detach())  # fills the caches
    return statement.advance(0, observe({"inflow": inflow[0, :, 0]}), state, used)


def water_by_decision(numbers):
    return water_after(numbers, NUMBERS)


def water_by_inflow(numbers):
    return water_after(NUMBERS, numbers)


@pytest.mark.parametrize(
    "function", [wealth, risk, prices, prices_by_vol, prices_by_start, water_by_decision, water_by_inflow]
)
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_derivatives_are_not_lost(function):
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(function(forward_ad.make_dual(NUMBERS, NUMBERS))).tangent
    torch.testing.assert_close(tangent, torch.autograd.functional.jvp(function, NUMBERS, NUMBERS)[1])


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_forward_transform_gives_the_closed_form_of_vega():
    vol = NUMBERS.new_tensor(0.3)
    price, vega = torch.func.jvp(lambda each: prices_by_vol(each)[1], (vol,), (torch.ones_like(vol),))
    torch.testing.assert_close(vega, price * (NUMBERS[0, :, 0] - vol))
