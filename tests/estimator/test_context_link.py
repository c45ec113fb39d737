"""Links between a value and a context PV. The benchmark measures the rates."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.context_link import (
    COEFFICIENT,
    HOUR_S,
    LINKED,
    UNRELATED,
    Draw,
    Pair,
    beside_a_like_pv,
    links,
    pair,
    plain,
    two_causes,
)
from llrfdiag.estimator.context_link import find_links
from llrfdiag.estimator.context_link.links import OTHER_CONTEXT
from llrfdiag.estimator.context_link.pair import CYCLES, STEADY_CONTEXT, STEADY_VALUE, TOO_SHORT


def all_links(value, contexts):
    return find_links({"value": value}, contexts, HOUR_S)["value"]


@pytest.mark.parametrize("kind", LINKED)
def test_a_coefficient_is_found_within_three_sigmas(kind):
    for link in links(LINKED[kind], range(2), 30):
        assert link.coefficient == pytest.approx(COEFFICIENT, abs=3 * link.sigma)
        assert link.sigma < 0.15 * COEFFICIENT


@pytest.mark.parametrize(("days", "step_s"), [(7, HOUR_S), (7, 600.0), (30, HOUR_S)])
def test_a_tenth_of_a_degree_a_kelvin_is_found_within_a_tenth(days, step_s):
    for link in links(plain, range(3), days, step_s):
        assert link.coefficient == pytest.approx(COEFFICIENT, rel=0.1)


@pytest.mark.parametrize("kind", UNRELATED)
def test_unrelated_pairs_are_not_linked(kind):
    for link in links(UNRELATED[kind], range(4), 7) + links(UNRELATED[kind], range(4), 30):
        assert link.reason and math.isnan(link.coefficient)


def test_the_same_working_hours_make_no_link_in_a_single_week():
    # Without the weekend in the model, these reach 4.8 to 5.4 sigmas.
    for link in links(UNRELATED["working hours"], (200208, 200261, 200280, 200419), 7):
        assert not link.linked


@pytest.mark.parametrize("lag_h", [0.5, 2, 8])
def test_the_lag_the_share_and_what_is_left(lag_h):
    draw = Draw(1, 30)
    temperature = draw.gallery()
    noise = draw.means(Draw(2, 30).healthy())
    draw.healthy = lambda: 0
    value, contexts = pair(draw, -draw.follower(temperature, lag_h * HOUR_S), temperature)
    link = Pair(value + noise, contexts).link()
    assert link.coefficient == pytest.approx(-COEFFICIENT, rel=0.05)
    assert link.lag_s == pytest.approx(lag_h * HOUR_S, abs=3 * link.lag_sigma_s + 200)
    assert link.lag_sigma_s < 0.3 * lag_h * HOUR_S
    assert link.left_rms == pytest.approx(noise.std(), rel=0.1)
    assert link.share == pytest.approx(value.var() / (value.var() + noise.var()), abs=0.02)
    assert np.std(value - link.explained) < noise.std() / 2


def test_of_like_pvs_the_cause_is_taken_and_a_twin_is_named():
    value, contexts = beside_a_like_pv(Draw(0, 30))
    found = all_links(value, dict(reversed(contexts.items())))
    assert found["gallery"].linked and not found["gallery"].alike
    assert found["rack"].reason == OTHER_CONTEXT(names="gallery")
    twins = {"celsius": contexts["gallery"], "fahrenheit": 32 + 1.8 * contexts["gallery"]}
    ((name, link),) = [it for it in all_links(value, twins).items() if it[1].linked]
    assert {name, *link.alike} == set(twins)


def test_two_causes_each_get_their_coefficient():
    found = all_links(*two_causes(Draw(0, 30)))
    assert [it.coefficient for it in found.values()] == pytest.approx([0.1, -0.1], rel=0.05)
    assert 0.9 < sum(it.share for it in found.values()) < 1


def test_a_link_without_noise_is_found():
    contexts = plain(Draw(0, 7)).contexts
    link = Pair(3 * contexts["gallery"] + 1e6, contexts).link()
    assert link.coefficient == pytest.approx(3, abs=3 * link.sigma) and link.sigma < 0.03


def test_each_refusal_gives_its_reason():
    value, contexts = plain(Draw(0, 7))
    temperature, hours = contexts["gallery"], np.arange(value.size)
    daily = np.sin(2 * np.pi * hours / 24)
    for own, other, code in [
        (value[:24], temperature[:24], TOO_SHORT),
        (value[:0], temperature[:0], TOO_SHORT),
        (np.where(hours < 90, value, np.nan), np.where(hours > 80, temperature, np.inf), TOO_SHORT),
        (value, np.nan * temperature, TOO_SHORT),
        (0 * value, temperature, STEADY_VALUE),
        (value, 0 * temperature + 21.3, STEADY_CONTEXT),
        (daily + value / 10, 20 + daily, CYCLES),
    ]:
        assert Pair(own, {"gallery": other}).link().reason.codes == (code,)


def test_series_on_different_grids_are_refused():
    with pytest.raises(ValueError, match="one grid"):
        find_links({"value": np.zeros(100)}, {"gallery": np.zeros(99)}, HOUR_S)
    with pytest.raises(ValueError, match="above 0"):
        find_links({}, {}, 0)


ODD = {
    "as it is": lambda it, rng: it,
    "a ramp": lambda it, rng: np.arange(it.size) * 0.1,
    "one step": lambda it, rng: 1.0 * (np.arange(it.size) > it.size // 2),
    "one spike": lambda it, rng: 1.0 * (np.arange(it.size) == 30),
    "two levels": lambda it, rng: 1.0 * (it > np.median(it)),
    "huge": lambda it, rng: 1e30 * it,
    "tiny": lambda it, rng: 1e-30 * it,
    "error codes": lambda it, rng: np.where(rng.random(it.size) < 0.05, 3e38, it),
    "sparse": lambda it, rng: np.where(rng.random(it.size) < 0.5, np.nan, it),
    "by day": lambda it, rng: np.where(np.arange(it.size) % 24 < 8, it, np.nan),
    "stuck for long": lambda it, rng: np.where(np.arange(it.size) > 20, it[20], it),
}


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(list(ODD)), st.sampled_from(list(ODD)), st.sampled_from([2, 3, 7, 14]))
def test_odd_series_get_numbers_or_a_reason(own, other, days):
    draw = Draw(0, days)
    value, contexts = beside_a_like_pv(draw)
    contexts["gallery"] = ODD[other](contexts["gallery"], draw.rng)
    for link in all_links(ODD[own](value, draw.rng), contexts).values():
        numbers = [link.coefficient, link.sigma, link.lag_s, link.share, link.left_rms]
        assert list(np.isfinite(numbers)) == [link.linked] * 5
