import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.quasirandom import SobolEngine

import torchgal as tg
from torchgal.scenarios import Precision, as_tensor, check_source, generator, noise, stream, ziggurat
from torchgal.scenarios.quadrature import quadrature, stratified

SOURCES = {
    "process": tg.GBM([1, 2], 0.05, 0.2, 3, correlation=0.3),
    "finite": tg.Finite({"price": [1, 2, 3]}, 4),
    "simulator": tg.Simulator(lambda count, seed: {"price": np.random.default_rng(seed).random((count, 3))}),
}


@given(st.sampled_from(sorted(SOURCES)), st.booleans(), st.lists(st.integers(1, 4499), max_size=3, unique=True))
def test_a_scenario_depends_only_on_the_seed_and_its_index(kind, sobol, cuts):
    scenarios, edges = stream(SOURCES[kind], 4500, 7, sobol=sobol, scrambles=3), [0, *sorted(cuts), 4500]
    whole = scenarios.take(0, 4500).values["price"]
    pieces = [scenarios.take(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]
    torch.testing.assert_close(torch.cat([piece.values["price"] for piece in pieces], dim=1), whole, rtol=1e-14, atol=0)
    assert torch.cat([piece.rows for piece in pieces]).tolist() == list(range(4500))
    assert not torch.equal(
        stream(SOURCES[kind], 4500, 8, sobol=sobol, scrambles=3).take(0, 4500).values["price"], whole
    )


def test_float32_gives_the_same_scenarios():
    low, high = (
        stream(SOURCES["process"], 100, 0, sobol=True, precision=Precision.of(dtype, "cpu"))
        .take(0, 100)
        .values["price"]
        for dtype in ("float32", "float64")
    )
    torch.testing.assert_close(low, high.float())


def test_each_date_and_factor_has_a_stratified_dimension_of_its_own():
    shocks = noise.sobol(1, 0, 1024, 20, 3, bridge=False).transpose(0, 1).flatten(1)
    cells = (torch.special.ndtr(shocks) * 1024).floor().sort(dim=0).values
    assert (cells == torch.arange(1024)[:, None]).all()
    assert (shocks.T.corrcoef() - torch.eye(60)).abs().max() < 0.15
    total = noise.sobol(1, 0, 1024, 50, 1, bridge=True).sum(dim=0)
    assert total.var() == pytest.approx(50, rel=0.01)


def test_dimensions_beyond_sobols_are_independent_normals(monkeypatch):
    monkeypatch.setattr(noise.SobolEngine, "MAXDIM", 4)
    shocks = noise.sobol(1, 0, 4096, 5, 2, bridge=True)
    assert (shocks.transpose(0, 1).flatten(1).T.cov() - torch.eye(10)).abs().max() < 0.08
    assert torch.equal(noise.sobol(1, 1000, 2000, 5, 2, bridge=True), shocks[:, 1000:2000])


@given(st.integers(1, 70))
def test_the_bridge_is_orthogonal_and_its_first_number_fixes_the_end(draws):
    identity = torch.eye(draws, dtype=torch.float64)
    matrix = noise.bridged(identity)
    torch.testing.assert_close(matrix @ matrix.T, identity)
    torch.testing.assert_close(matrix.sum(dim=0), math.sqrt(draws) * identity[0])


def test_sobol_points_at_zero_and_one_give_finite_mirrored_shocks(monkeypatch):
    monkeypatch.setattr(noise, "_scrambled", lambda *_: torch.tensor([[2**30 - 1, 0]]))
    high, low = noise.sobol(0, 0, 2, 1, 1, bridge=False).flatten().tolist()
    assert 6 < high == -low < 7


def test_scrambles_are_independent_replicates():
    shocks = stream(tg.GBM(1, 0, 0.2, 2), 200 * 8, 0, sobol=True, scrambles=200).take(0, 1600).shocks
    means = shocks.sum(dim=0).div(2**0.5).square().reshape(200, 8).mean(dim=1)
    assert means.mean() == pytest.approx(1, abs=4 * means.std().item() / 200**0.5)
    assert abs(np.corrcoef(means[1:], means[:-1])[0, 1]) < 0.25


@pytest.mark.parametrize(("factors", "count"), [(1, 2), (1, 3), (1, 7), (1, 11), (1, 33), (2, 16), (10, 16)])
def test_quadrature_has_the_normal_mean_and_covariance(factors, count):
    nodes, weights = quadrature(factors, count)
    assert weights.sum() == pytest.approx(1) and (weights @ nodes).abs().max() < 1e-12
    torch.testing.assert_close(nodes.T * weights @ nodes, torch.eye(factors, dtype=torch.float64), atol=2e-5, rtol=0)


@pytest.mark.parametrize("branches", [1, 2, 5, 8])
def test_stratified_branches_are_unbiased_for_a_skewed_joint_function(branches):
    points = stratified(20_000, branches, 2, generator(0))
    means = (points.sum(dim=2) / 2**0.5 - 0.5).clamp(min=0).mean(dim=1)
    truth = math.exp(-0.125) / math.sqrt(2 * math.pi) - 0.25 * math.erfc(0.5 / 2**0.5)
    assert means.mean() == pytest.approx(truth, abs=4 * means.std().item() / 20_000**0.5)
    assert ((torch.special.ndtr(points) * branches).floor().sort(dim=1).values == torch.arange(branches)[:, None]).all()


def test_a_process_of_ones_own_may_start_at_random_hide_variables_and_work_in_place():
    def step(t, state, shock):
        return {"x": state["x"].add_(shock), "_clock": t}

    process = tg.Process({"x": 1.0, "_clock": -1}, step, 2, shocks="uniform", random_start=True)
    stream(process, 1, 0).take(0, 1)
    batch = stream(process, 1024, 0, sobol=True).take(0, 1024)
    assert batch.path.x.mean(dim=0).tolist() == pytest.approx([1.5, 2, 2.5], abs=1e-3)
    assert batch.values["_clock"][:, 0].tolist() == [0, 1, 2]
    seen = batch.seen(1)
    assert list(seen) == ["x"] and seen.x.untyped_storage().nbytes() == 1024 * 8 and not hasattr(seen, "_clock")


def test_reversed_and_read_only_arrays_are_taken():
    array = np.arange(3.0)[::-1]
    array.flags.writeable = False
    assert as_tensor("x", array).tolist() == [2, 1, 0]


@pytest.mark.parametrize(
    ("start", "step", "message"),
    [
        ({"x": 0}, lambda t, state, shock: shock, "must return a dict"),
        ({"x": 0}, lambda t, state, shock: {"x": shock[:, None]}, r"the shape \(8, 1\) at date 1"),
        ({"x": 0}, lambda t, state, shock: {"x": (shock * 0 + 2 - t).log()}, "is -inf at date 2 in scenario 0"),
        ({"x": 0}, 3, "step must be a function"),
        ({"_x": 0}, print, "start must map"),
        ({"x": 0, "": 1}, print, "start must map"),
    ],
)
def test_bad_processes_are_refused(start, step, message):
    with pytest.raises(tg.InputError, match=message):
        stream(tg.Process(start, step, 2), 8, 0).take(0, 8)


def test_a_bare_array_or_an_unknown_dtype_is_refused():
    with pytest.raises(tg.InputError, match="wrap an array as Scenarios"):
        check_source(np.ones((3, 3)))
    with pytest.raises(tg.InputError, match="unknown dtype"):
        Precision.of("float16", "cpu")


@pytest.mark.parametrize(("dimension", "start", "stop"), [(5, 0, 1), (7, 0, 64), (40, 3, 1000), (4, 31, 34)])
def test_sobol_points_are_those_of_the_engine(dimension, start, stop):
    points = SobolEngine(dimension, scramble=True, seed=7).fast_forward(start).draw(stop - start, dtype=torch.float64)
    shocks = noise.sobol(7, start, stop, dimension, 1, bridge=False)[..., 0].T
    torch.testing.assert_close(torch.special.ndtr(shocks), points + 2.0**-31, rtol=0, atol=1e-12)


@pytest.mark.parametrize("reach", [1.0, 9.0, 30.0])
@pytest.mark.parametrize("vol", [0.3, [0.0, 0.3]])
def test_whole_paths_of_gbm_are_those_of_its_steps(vol, reach):
    process = tg.GBM(2.0, 0.1, vol, steps=6)
    shocks = reach * torch.randn(6, 50, process.factors, generator=noise.generator(0), dtype=torch.float64)
    torch.testing.assert_close(process.unroll(shocks), tg.Process.unroll(process, shocks), rtol=1e-13, atol=0)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("compiled", [True, False])
def test_independent_numbers_are_numpys_with_or_without_the_compiled_loop(monkeypatch, compiled, threads):
    if noise.KERNELS.library is None:
        pytest.skip("there is no C compiler")
    assert noise.compiled_fill() is not None
    monkeypatch.setattr(noise, "COMPILE_FROM", 0 if compiled else 2**60)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    for seed, draws, factors in ((0, 1, 1), (2**63 - 1, 50, 3), (7, 365, 1), (2**32, 2, 1), (2**70, 2, 1)):
        generators = (np.random.Generator(np.random.SFC64([seed, block])) for block in range(1, 5))
        blocks = [each.standard_normal((draws, noise.BLOCK, factors), dtype=np.float32) for each in generators]
        found = noise.independent(seed, noise.BLOCK + 5, 4 * noise.BLOCK + 9, draws, factors)
        assert np.array_equal(found, np.concatenate(blocks, axis=1)[:, 5 : 3 * noise.BLOCK + 9])


def test_a_compiled_loop_that_gives_other_numbers_is_not_used(monkeypatch):
    monkeypatch.setattr(ziggurat, "EDGE", ziggurat.EDGE + 1e-6)
    assert ziggurat.compiled_fill.__wrapped__() is None
