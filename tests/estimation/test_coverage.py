"""A quick run of the coverage experiment, and checks of its truths."""

import math
from collections import Counter

import pytest
from scipy import stats

from experiments import coverage


def test_the_truths_agree_with_closed_forms():
    share = coverage.SHARE
    call = 2 * stats.norm.cdf(0.15) - 1
    assert coverage.case("short call").truth["objective"] == pytest.approx(share * call + (1 - share) * 0.13)
    assert coverage.case("wide normal loss").truth["objective"] == pytest.approx((1 + 2 * share) ** 2 / 2)
    assert coverage.case("Pareto claim").truth["objective"] == pytest.approx(2 * share + 2.5 * (1 - share))
    assert coverage.case("rare claim").truth["gain"] == pytest.approx(share * (0.002 - stats.norm.sf(3.1)))
    # The walk is a martingale and the payoff convex, so early exercise loses a little of the European value.
    assert 0.9 < coverage.case("Bermudan put").truth["objective"] * math.sqrt(2 * math.pi) < 1


def test_few_bounds_fail_while_called_reliable():
    found = coverage.measure(coverage.cells(), seeds=5)
    total = sum((count for counts in found.values() for count in counts.values()), Counter())
    # An objective and its gain often fail together, so chance gets more room than the 2% of the full run.
    assert total["failed"] <= 0.03 * total["runs"]
    assert found["wide normal loss", "plain"]["objective"]["flagged"] == 5
    assert not any(found["Bermudan put", sampler]["gain"]["flagged"] for sampler in coverage.ALL)
    assert "| short call | mean | auto |" in coverage.markdown(found)


def test_bounds_hold_at_99_and_not_merely_95_percent():
    """Sobol's bounds are cautious and hard cases get flagged, so these are cells whose bounds are close to nominal.

    Of 600 independent bounds, more than 15 fail with a chance of 0.05% at 99% confidence, and of 99.8% at 95%.
    """
    found = coverage.measure([("Bermudan put", "plain"), ("Bermudan put", "paired file")], seeds=300)
    for what in ("objective", "gain"):
        total = sum((counts[what] for counts in found.values()), Counter())
        assert total["runs"] == 600 and not total["flagged"]
        assert total["failed"] <= 15


def test_importance_sampling_finds_a_wide_loss():
    chosen = coverage.case("wide normal loss")
    result = coverage.tg.evaluate(chosen.policy, chosen.source, scenarios=8192)
    assert result.sampling == "importance" and result.policy.reliable and result.gain.reliable
    assert result.best_basis.reliable
    assert abs(result.policy.estimate - chosen.truth["objective"]) < 4 * result.policy.stderr < 0.1


def test_plain_sampling_of_the_hedge_is_flagged():
    assert coverage.run("Black–Scholes hedge", "plain", range(1))["objective"] == Counter(runs=1, flagged=1, missed=1)
