import numpy as np
import pytest
from scipy import stats

import epiplume as ep

from helpers import model, said

THREE = "time 0 to 1 ;; " + "".join(f"x{i} ~ uniform({{0}}, {{1}}) ;; " for i in (1, 2, 3))
ISHIGAMI = model(THREE.format("-pi", "pi") + "y = sin(x1) + 7*sin(x2)^2 + 0.1*x3^4*sin(x1)")


def table(parsed, **options):
    return ep.sensitivity(parsed, seed=1, **options).to_pandas()


def test_prcc_and_sobol_of_cocaine():
    found = table("cocaine", variables="h", at=2015, samples=100_000)
    np.testing.assert_allclose(found.prcc, [-0.704, 0.963, 0.931, 0.957, 0], atol=0.012)
    found = table("cocaine", method="sobol", variables="h", at=2015, samples=2**16)
    np.testing.assert_allclose(found["first"], [0.033, 0.400, 0.212, 0.346, 0], atol=0.002)
    np.testing.assert_allclose(found.total, [0.034, 0.407, 0.217, 0.351, 0], atol=0.002)


def test_ishigami_and_the_coverage_of_its_intervals():
    exact = {"first": [0.313905, 0.442411, 0], "total": [0.557589, 0.442411, 0.243684]}
    found = table(ISHIGAMI, method="sobol", at=1, samples=2**18)
    inside = []
    for name, values in exact.items():
        np.testing.assert_allclose(found[name], values, atol=0.001)
        for seed in range(30):
            rough = ep.sensitivity(
                ISHIGAMI, method="sobol", at=1, samples=1024, seed=seed
            ).to_pandas()
            inside += list((rough[f"{name}_lower"] <= values) & (values <= rough[f"{name}_upper"]))
    assert 0.88 < np.mean(inside) < 1


def test_a_large_mean_an_idle_input_and_a_constant():
    parsed = model(THREE.format(0, 1) + "y = 1e6 + x1 + 2*x2 ;; c = 5")
    found = table(parsed, method="sobol", at=1)
    np.testing.assert_allclose(found[["first", "total"]][:3].T, [[0.2, 0.8, 0]] * 2, atol=0.002)
    for method in "sobol", "prcc":
        assert table(parsed, method=method, at=1, variables="c").flag.tolist() == ["undefined"] * 3


def test_prcc_against_regression_on_ranks():
    names = [f"x{i}" for i in range(6)]
    parsed = model(
        "time 0 to 1 ;; y = x0*x1 - x2^2 + x3 ;; "
        + " ;; ".join(f"{x} ~ uniform(0, 1)" for x in names)
    )
    x = np.random.default_rng(0).random((6, 20)).round(1)
    found = table(parsed, draws=dict(zip(names, x, strict=True)), at=1)
    assert set(found.df) == {13}
    ranks = stats.rankdata([*x, x[0] * x[1] - x[2] ** 2 + x[3]], axis=1)
    others = np.array([np.ones(20), *ranks[1:6]]).T
    rho = np.corrcoef([v - others @ np.linalg.lstsq(others, v)[0] for v in ranks[[0, 6]]])[0, 1]
    assert found.prcc[0] == pytest.approx(rho)
    assert found.p[0] == pytest.approx(2 * stats.t(13).sf(abs(rho) * np.sqrt(13 / (1 - rho**2))))


def test_weights_count_as_repeats():
    x, repeats = np.random.default_rng(0).random((3, 60)), np.arange(60) % 3 + 1
    weighted = ep.Draws({f"x{i + 1}": row for i, row in enumerate(x)}, repeats)
    repeated = ep.Draws({k: np.repeat(v, repeats) for k, v in weighted.columns.items()})
    for method, column in ("prcc", "prcc"), ("pca", "loading"):
        a, b = (table(ISHIGAMI, method=method, draws=d, at=1)[column] for d in (weighted, repeated))
        np.testing.assert_allclose(a, b)


def test_a_relation_that_is_not_monotone_is_flagged():
    result = ep.sensitivity(model(THREE.format(-1, 1) + "y = x1^2 + x2^3"), at=1, seed=1)
    assert result.to_pandas().flag.tolist() == ["not monotone", "", ""]
    assert said(result.warnings, "y in x1")
    assert not ep.sensitivity("cocaine", seed=1).warnings


def test_the_sweep_of_cocaine_survey():
    found = table("cocaine-survey", method="sweep", variables="r,h", at=2015, samples=20_000)
    ends = found.set_index(["variable", "parameter"])[["q0.025", "q0.975"]]
    np.testing.assert_allclose(ends.loc["r", "beta"], [0.0138, 0.1496], atol=3e-4)
    np.testing.assert_allclose(ends.loc["h", "beta"], [0.0198, 0.0680], atol=2e-4)
    for k in 2, 3, 4, 5:
        np.testing.assert_allclose(ends.loc["r", f"epsilon{k}"], 0.0554, atol=5e-5)
    grouped = table(
        "cocaine-survey",
        method="sweep",
        variables="users",
        group={"e": ["epsilon2", "epsilon5"]},
        parameters="beta,epsilon2,epsilon5",
    )
    assert grouped.parameter.tolist() == ["beta", "e", "(all)"]


@pytest.mark.parametrize(
    ("change", "options", "error"),
    [
        ("require x1 < x2", {}, ep.InputError),
        ("x2 ~ normal(x1, 1)", {}, ep.InputError),
        ("", {"draws": {"x1": [1, 2]}}, ep.InputError),
        ("init z = sqrt(x1 + 3.1)", {}, ep.ComputationError),
    ],
)
def test_sobol_is_refused_where_it_does_not_hold(change, options, error):
    with pytest.raises(error, match="--method prcc"):
        ep.sensitivity(ISHIGAMI, method="sobol", set=change, **options)
