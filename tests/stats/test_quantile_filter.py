"""Quantiles through a filter are the exact ones, or are known not to be."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiplume as ep
from epiplume.ensemble import quantiles as methods
from epiplume.stats.histograms import Histograms
from epiplume.stats.quantile_filter import QuantileFilter
from epiplume.stats.quantiles import filtered_quantiles, narrowed_filter, place_filter

from helpers import SIR, model

LEVELS = [0.05, 0.5, 0.95]


def through(near, chunks):
    size, usable = sum(x.shape[1] for x in chunks), np.ones(len(chunks[0]), bool)
    return filtered_quantiles(near, [near(x) for x in chunks], size, LEVELS, usable, 2)


@given(st.integers(0, 2**32), st.lists(st.integers(0, 3000), max_size=4))
def test_against_numpy(seed, cuts):
    rng = np.random.default_rng(seed)
    rows = np.array([rng.normal(size=4000), rng.poisson(2, 4000), np.full(4000, 7.0)])
    chunks = np.split(rows, [1000, *(1000 + x for x in sorted(cuts))], axis=1)
    found = through(place_filter([rows[:, ::2]], LEVELS, 2), chunks)
    np.testing.assert_allclose(found, np.quantile(rows, LEVELS, axis=1), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("middle", [(10, 49), (50, 80), (60, 70), (49.2, 49.4), (200, 300)])
def test_a_window_that_misses_is_noticed(middle):
    low, high = np.array([[(0, 8), middle, (90, 99)]], float).transpose(2, 0, 1).copy()
    assert through(QuantileFilter(low, high), [np.arange(100.0)[None]]) is None


@pytest.mark.parametrize("miss", [False, True])
def test_a_forecast_is_the_same_through_the_filter(monkeypatch, miss):
    # A few members blow up, and y is never a number.
    text = "time 0 to 10 ;; a ~ uniform(0, 0.10001) ;; init x = 1 ;; x' = a*x^2 ;; y = log(-x)"

    def run():
        return ep.forecast(model(text), samples=40_000, seed=3, variables="x,y").to_pandas()

    plain, outcomes = run(), []

    def spy(*args):
        outcomes.append(filtered_quantiles(*args) is not None)
        return None if miss else filtered_quantiles(*args)

    monkeypatch.setattr(methods, "_filter_pays", lambda *_: True)
    monkeypatch.setattr(methods, "filtered_quantiles", spy)
    pd.testing.assert_frame_equal(run(), plain, check_exact=True)
    assert outcomes == [True]


@pytest.mark.parametrize("solver", ["auto", "gillespie"])
def test_histograms_that_a_second_pilot_narrows_keep_their_bound(monkeypatch, solver):
    def run(**options):
        result = ep.forecast(
            model(SIR), samples=40_000, seed=3, at=[0, 5, 20], solver=solver, **options
        )
        return result.to_pandas()

    exact, narrowed, narrow = run(), [], Histograms.narrowed
    monkeypatch.setattr(Histograms, "narrowed", lambda *x: narrowed.append(x) or narrow(*x))
    monkeypatch.setattr(methods, "MEMORY_LIMIT", 0)
    monkeypatch.setattr(methods, "_PILOT_VALUES", 0)
    found, ends = run(threads=2), ["q0.05", "q0.5", "q0.95"]
    assert narrowed
    assert (abs(found[ends] - exact[ends]).max(axis=1) <= found["quantile_bound"] + 1e-9).all()
    assert found["quantile_bound"].max() < 1e-3 * (exact["q0.95"] - exact["q0.05"]).max()
    pd.testing.assert_frame_equal(found, run(threads=1), check_exact=True)


def test_levels_need_not_be_in_order():
    rows, levels = np.random.default_rng(0).normal(size=(3, 4001)), [0.9, 0.1, 0.5, 0.51]
    near = place_filter([rows[:, :2000]], levels, 1)
    found = filtered_quantiles(near, [near(rows)], 4001, levels, np.ones(3, bool), 1)
    np.testing.assert_allclose(found, np.quantile(rows, levels, axis=1), rtol=1e-13)


def test_a_narrowed_filter_keeps_less_and_is_still_exact():
    rng = np.random.default_rng(1)
    rows = np.array([rng.normal(size=60_000), rng.poisson(2, 60_000), np.full(60_000, 7.0)])
    wide = place_filter([rows[:, :1000]], LEVELS, 1)
    parts = [wide(rows[:, :16_000])]
    narrow = narrowed_filter(wide, parts, 16_000, LEVELS, 2)
    parts.append(narrow(rows[:, 16_000:]))
    assert parts[1].starts[1] < wide(rows[:, 16_000:]).starts[1] / 3
    found = filtered_quantiles(narrow, parts, 60_000, LEVELS, np.ones(3, bool), 2)
    np.testing.assert_allclose(found, np.quantile(rows, LEVELS, axis=1), rtol=1e-13)


def test_sorted_and_filtered_members_give_the_bands_of_their_paths():
    result = ep.forecast("seir", samples=80_000, seed=1, every=1, variables="I,R")
    paths, bands = result.paths().values, result.to_xarray()
    expected = np.quantile(paths, LEVELS, axis=2).transpose(1, 2, 0)
    np.testing.assert_allclose(bands["quantiles"], expected, rtol=1e-13)
    np.testing.assert_allclose(bands["mean"], paths.mean(axis=2), rtol=1e-12)
