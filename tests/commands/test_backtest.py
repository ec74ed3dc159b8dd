import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplume as ep
from epiplume.commands import refits
from epiplume.data.vintages import Vintages
from epiplume.inference.backtesting.origins import cases, observed_at
from epiplume.inference.backtesting.scores import point_scores
from epiplume.stats.scoring import HUB_QUANTILES

from helpers import OUTSIDE, ROOT, model, needs_outside_data, said

LEVEL = "time 0 to 20 ;; m ~ normal(0, 100) ;; observe y ~ normal(m, 1)"
WALK = (
    "time 2024-01-06 to 2024-05-25 every 1 week ;; r ~ normal(0, 0.03) ;; z ~ random_walk(sd = 0.01) ;; "
    "init I ~ lognormal(meanlog = 3, sdlog = 2) ;; new: -> I @ 0.2 * I ;; I -> @ (0.2 - r - z) * I ;; "
    "observe y ~ negbin(mean = incidence(new), size = 50)"
)
T, Y = np.arange(21), np.random.default_rng(1).normal(5, 1, 21)
QUICK = {"samples": 1024, "seed": 1}
FLUSIGHT = OUTSIDE / "flusight"


def published():
    """Two places. Each week is first reported at 80%, four days after it ends."""
    weeks, rows = pd.date_range("2024-01-13", periods=14, freq="7D"), []
    for place, size in ("01", 30), ("north", 200):
        for k, week in enumerate(weeks):
            counts = [round(size * 1.1**j * (0.8 if j == k else 1)) for j in range(k + 1)]
            rows += [
                (week + pd.Timedelta(days=4), place, *x) for x in zip(weeks, counts, strict=False)
            ]
    return pd.DataFrame(rows, columns=["as_of", "place", "date", "y"])


def test_scores_against_a_forecast_with_a_closed_form():
    result = ep.backtest(model(LEVEL), data={"t": T, "y": Y}, origins="8..16", horizon=2, seed=1)
    p, exact = np.array(HUB_QUANTILES), []
    for origin in range(8, 17):
        q = stats.norm(Y[: origin + 1].mean(), (1 + 1 / (origin + 1)) ** 0.5).ppf(p)
        exact.append(
            [2 * np.maximum(p * (y - q), (p - 1) * (y - q)).mean() for y in Y[origin + 1 :][:2]]
        )
    table = result.to_pandas()
    columns = "variable horizon n wis baseline_wis relative_wis coverage50 coverage95"
    assert list(table)[:8] == columns.split()
    assert table.n.tolist() == [9, 9]
    assert table.wis.tolist() == pytest.approx(np.mean(exact, axis=0), rel=0.02)


@pytest.mark.parametrize("window", [None, 5])
def test_spoiling_what_comes_after_an_origin_changes_nothing_in_its_forecast(window):
    data, origin = published(), pd.Timestamp("2024-03-09")
    spoilt = data.assign(y=np.where(data.as_of > origin, 7 * data.y + 3, data.y))
    options = {
        "as_of": "as_of",
        "by": "place",
        "origins": "2024-03-09..2024-03-16",
        "window": window,
    }
    a, b = (ep.backtest(model(WALK), data=x, **options, **QUICK) for x in (data, spoilt))
    first = a.to_pandas("hub").reference_date == "2024-03-09"
    assert a.to_pandas("hub")[first].equals(b.to_pandas("hub")[first])
    assert not a.to_pandas("hub")[~first].equals(b.to_pandas("hub")[~first])
    assert a.to_pandas("points").baseline_wis[0] != b.to_pandas("points").baseline_wis[0]
    assert a.to_pandas("points").observed[0] == round(30 * 1.1**9)
    assert 0.5 < a.to_pandas("points")["median"][0] / (30 * 1.1**9) < 1.1


def test_the_same_without_vintages():
    a, b = (
        ep.backtest(model(LEVEL), data={"t": T, "y": y}, origins=[10], **QUICK).to_pandas("hub")
        for y in (Y, np.where(T > 10, 99, Y))
    )
    assert a.equals(b)


def test_a_file_of_revisions_alone_is_read_like_whole_vintages():
    whole = published()
    revisions = whole[whole.as_of - whole.date < pd.Timedelta(days=14)]
    known = [
        Vintages(model(WALK), x, {}, "as_of", "place").known("north", 63)
        for x in (whole, revisions)
    ]
    assert known[0].values["y"].tolist() == known[1].values["y"].tolist()
    assert known[0].values["y"][-2:].tolist() == [round(200 * 1.1**6), round(0.8 * 200 * 1.1**7)]


def test_a_failed_fit_is_scored_as_the_baseline_and_models_are_combined():
    texts = (
        LEVEL,
        LEVEL.replace("100", "0.1"),
        "time 0 to 20 ;; m ~ uniform(0, 20) ;; observe y ~ gamma(mean = m, sd = 1)",
    )
    data = {"t": T, "y": np.where(T == 11, -1, Y)}
    result = ep.backtest(*map(model, texts), data=data, origins="10,12", horizon=1, **QUICK)
    points = result.to_pandas("points").set_index(["model", "origin"])
    assert said(result.warnings, "1 of 6 fits failed", "above 0")
    assert points.failed.sum() == 1
    assert points.loc["model (3)", 12].wis == points.loc["model (3)", 12].baseline_wis
    assert points["median"]["ensemble", 10] == np.median(points["median"][:, 10][:3])
    assert result.to_pandas().n.tolist() == [2] * 4


def test_an_interrupted_backtest_goes_on_and_threads_change_nothing(folder, monkeypatch):
    options = {"data": {"t": T, "y": Y}, "origins": "8..13", **QUICK}
    whole, call, made = (
        ep.backtest(model(LEVEL), threads=2, **options),
        refits.Refitter.__call__,
        [],
    )

    def counted(self, task):
        made.append(task[1].origin)
        if len(made) == 4:
            raise KeyboardInterrupt
        return call(self, task)

    monkeypatch.setattr(refits.Refitter, "__call__", counted)
    with pytest.raises(KeyboardInterrupt):
        ep.backtest(model(LEVEL), out="run", threads=1, **options)
    resumed = ep.backtest(model(LEVEL), out="run", resume=True, threads=1, **options)
    assert [made.count(x) for x in (8, 9, 10)] == [1, 1, 1]
    assert resumed.to_pandas().equals(whole.to_pandas())


def test_the_command_saves_its_tables_and_plots(cli, folder):
    (folder / "m.plume").write_text(WALK.replace(";;", "\n"))
    published().to_csv("v.csv", index=False)
    words = (
        "backtest m.plume --data v.csv --as-of as_of --by place --origins 2024-03-02..2024-03-09"
    )
    code, out, err = cli(
        *words.split(), "--horizon", "0..1", "--out", "run", "--table", "hub", "--format", "csv"
    )
    assert code == 0, err
    assert out.startswith("reference_date,target,horizon,target_end_date,place,output_type,")
    assert "2024-03-02,y,0,2024-03-02,01,quantile,0.01," in out
    assert {"backtest.png", "calibration.png", "origins.csv", "series.csv"} <= {
        x.name for x in (folder / "run").iterdir()
    }


def test_least_squares_models_are_refitted_by_the_bootstrap():
    parsed = model("time 0 to 20 ;; m ~ uniform(0, 10) ;; observe y = m")
    result = ep.backtest(parsed, data={"t": T, "y": Y}, origins="15..18", horizon=1, **QUICK)
    assert result.to_pandas("points")["median"].tolist() == pytest.approx(
        [Y[:16].mean()] * 4, abs=0.2
    )


def hub_file(name):
    return pd.read_csv(FLUSIGHT / name, dtype={"location": str}).query("location != 'US'")


@needs_outside_data
def test_the_scores_of_the_hubs_own_models_are_reproduced():
    rows = hub_file("forecasts-2025-01-04.csv.gz").merge(hub_file("scores.csv.gz"))
    quantiles = rows.filter(regex="^q0").to_numpy().T
    ours = point_scores(rows.observed.to_numpy(float), quantiles, quantiles)
    assert len(rows) > 500
    for own, theirs in {
        "wis": "wis",
        "log_wis": "wis_log1p",
        "coverage50": "cov50",
        "coverage95": "cov95",
    }.items():
        # The file has its quantiles to three decimals, and its scores to six digits.
        assert ours[own] == pytest.approx(rows[theirs].to_numpy(), rel=1e-5, abs=5e-4)


@needs_outside_data
@pytest.mark.validate
@pytest.mark.parametrize("season", ["2023-24", "2024-25"])
def test_the_baseline_scores_as_flusights_does(season):
    theirs = hub_file("scores.csv.gz").query("model == 'FluSight-baseline' and season == @season")
    parsed = model(
        "time 2022-02-12 to 2025-07-05 every 1 week ;; m = 1 ;; observe value ~ poisson(m)"
    )
    vintages = Vintages(parsed, FLUSIGHT / "vintages.csv.gz", {}, "as_of", "location")
    truth = Vintages(parsed, FLUSIGHT / "truth.csv.gz", {}, None, "location")
    dates = {parsed.axis.read(x, ""): x for x in theirs.reference_date.unique()}
    scored, ours = set(zip(theirs.location, theirs.reference_date, strict=True)), []
    for case in cases(vintages, list(dates), range(4), parsed.axis):
        if (case.label, dates[case.origin]) in scored:
            y, baseline = (
                observed_at(truth.known(case.label), "value", case.targets),
                case.baseline("value", 7),
            )
            ours += point_scores(y, baseline, baseline)["wis"].tolist()
    print(f"our baseline over FluSight's: {np.nanmean(ours) / theirs.wis.mean():.3f}")
    assert np.nanmean(ours) == pytest.approx(theirs.wis.mean(), rel=0.1)


@needs_outside_data
def test_the_study_writes_a_hub_table(folder):
    for name in "vintages.csv.gz", "locations.csv":
        table = pd.read_csv(FLUSIGHT / name, dtype=str)
        table[table.location.isin(["US", "01", "06", "50"])].to_csv(name, index=False)
    pd.read_csv(FLUSIGHT / "origins.csv")[10:11].to_csv("origins.csv", index=False)
    subprocess.run(
        [sys.executable, ROOT / "studies/flusight.py", ".", "2023-24", "out.csv"], check=True
    )
    table = pd.read_csv("out.csv", dtype={"location": str})
    assert len(table) == 4 * 4 * 23
    assert (table.groupby(["location", "horizon"]).value.diff().dropna() >= 0).all()
    assert set(table.target_end_date) == {"2023-12-23", "2023-12-30", "2024-01-06", "2024-01-13"}
