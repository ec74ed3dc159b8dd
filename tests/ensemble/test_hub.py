import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplume as ep
from epiplume.ensemble.hub_tasks import Hub
from epiplume.results import Table

from helpers import OUTSIDE, model, needs_outside_data, said

FLOW = "k = 10 ;; init C = 0 ;; new: -> C @ k"
WEEKS = "time 2025-11-01 to 2026-01-31 every 1 week"
COUNTS = f"{WEEKS} ;; {FLOW} ;; observe hosp ~ poisson(incidence(new))"
STATES = f"""{WEEKS} ;; index state = 6, 36 ;; k ~ uniform(5, 50) ;; init C[state] = 0
new: -> C[state] @ k * state ;; observe hosp[state] ~ negbin(mean = incidence(new[state]), size = 200)"""
DATA = {"date": ["2025-12-06", "2025-12-13"], "hosp": [66, 75]}
FLUSIGHT = {
    "hub_tasks": OUTSIDE / "flusight" / "tasks.json",
    "reference_date": "2025-12-20",
    "target": "wk inc flu hosp",
    "task": "location=US",
}


def hub(text=COUNTS, data=DATA, samples=400, **options):
    return ep.forecast(model(text), data=data, seed=1, samples=samples, **options).to_pandas("hub")


def steps(table):
    return dict(zip(table.horizon, table.target_end_date, strict=True))


def test_the_defaults_and_whole_quantiles_of_a_count():
    table = hub(samples=20_000)
    assert (
        " ".join(table)
        == "reference_date target horizon target_end_date output_type output_type_id value"
    )
    assert table.iloc[0, :6].tolist() == ["2025-12-13", "hosp", 1, "2025-12-20", "quantile", 0.01]
    assert (len(table), (table.value % 1).max()) == (7 * 23, 0)
    # The 1% quantile has a standard error of 0.2, and rounding adds up to 1.
    assert abs(table.value - stats.poisson(70).ppf(table.output_type_id)).max() <= 1


def test_counts_under_a_normal_distribution_are_whole_and_not_negative():
    table = hub(f"{WEEKS} ;; {FLOW} ;; observe hosp ~ normal(incidence(new), 60)")
    assert (table.value.min(), (table.value % 1).max()) == (0, 0)
    assert hub(f"{WEEKS} ;; {FLOW} ;; observe hosp ~ normal(C / 999, 1)").value.min() < -1


def test_the_reference_date_target_and_task_columns():
    table = hub(reference_date="2025-12-20", horizons="-1..1,3", target="flu", task="location=01")
    assert steps(table) == {-1: "2025-12-13", 0: "2025-12-20", 1: "2025-12-27", 3: "2026-01-10"}
    assert table.iloc[0][["reference_date", "target", "location"]].tolist() == [
        "2025-12-20",
        "flu",
        "01",
    ]
    assert list(steps(hub(reference_date="2025-12-20"))) == list(range(7))


def test_horizons_are_whole(messages):
    table = hub(COUNTS.replace("2025-11-01", "2025-11-02"), until="2025-12-28")
    assert steps(table) == {1: "2025-12-20", 2: "2025-12-27"}
    assert said(messages.warnings, "not a whole number of intervals")
    assert steps(hub(at="2025-12-24,2025-12-27")) == {2: "2025-12-27"}
    assert said(messages.warnings, "left out: 2025-12-24")
    monthly = COUNTS.replace(WEEKS, "time 2025-10-31 to 2026-02-28 every 1 month")
    table = hub(monthly, {"date": ["2025-12"], "hosp": [300]})
    assert steps(table) == {1: "2026-01-31", 2: "2026-02-28"}


def test_a_sample_is_one_members_path():
    table = hub(
        STATES,
        None,
        output_type="sample",
        task=["location=state", "location[6]=CA"],
        horizons=[1, 2],
    )
    assert (set(table.target), set(table.location)) == ({"hosp"}, {"CA", "36"})
    paths = table.pivot(index="output_type_id", columns=["location", "horizon"], values="value")
    assert paths.shape == (100, 4)
    assert np.corrcoef(paths.T).min() > 0.9
    # k has a mean of 27.5 and an sd of 13, so 100 members give its mean to 1.3.
    assert paths["CA"].mean().mean() / 42 == pytest.approx(27.5, abs=4)


def test_samples_of_a_stochastic_model():
    table = hub(f"{WEEKS} ;; {FLOW}", None, solver="gillespie", hub_samples=300, horizons=1)
    values = table.query("output_type == 'sample'").value
    assert (len(values), values.mean()) == (300, pytest.approx(70, abs=4 * (70 / 300) ** 0.5))
    assert values.var() == pytest.approx(70, rel=4 * (2 / 300) ** 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizons": "0.5"}, "whole numbers"),
        ({"horizons": "-99"}, "after the start"),
        ({"target": "flu"}, "--task location=INDEX"),
        ({"target": "deaths=flu"}, "no series for --target `deaths`"),
        ({"task": "horizon=1"}, "Give --horizons"),
        ({"task": ["location=state", "location[7]=X"]}, r"location\[7\]"),
        ({"output_type": "pmf"}, "quantile, sample"),
        ({"hub_samples": 401}, "as many members"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ep.InputError, match=message):
        hub(STATES, None, **options)


@pytest.fixture
def rules(folder):
    """A hub of our own, which has other columns and levels."""
    task = {
        "task_ids": {
            "origin_date": {"required": None, "optional": ["2025-12-13"]},
            "target": {"required": ["hosp"], "optional": None},
            "horizon": {"required": [1, 2], "optional": [3]},
        },
        "output_type": {
            "quantile": {
                "output_type_id": {"required": [0.25, 0.75], "optional": [0.5]},
                "value": {"type": "integer", "minimum": 0, "maximum": 999},
            }
        },
    }
    (folder / "tasks.json").write_text(json.dumps({"rounds": [{"model_tasks": [task]}]}))
    return "tasks.json"


def test_the_table_takes_the_hubs_columns_levels_and_horizons(rules):
    table = hub(hub_tasks=rules)
    assert list(table)[:4] == ["target", "horizon", "origin_date", "output_type"]
    assert (set(table.horizon), set(table.output_type_id)) == ({1, 2, 3}, {0.25, 0.5, 0.75})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.assign(value=x.value - 99), "below the hub's minimum"),
        (lambda x: x.assign(value=x.value * 99), "above the hub's maximum"),
        (lambda x: x.assign(value=x.value + 0.5), "not a whole number"),
        (lambda x: x.assign(value=np.nan), "a value is nan"),
        (lambda x: x.assign(value=999 - x.value), "below the one before"),
        (lambda x: x[1:], "requires the quantile 0.25. This is at .*horizon 1"),
        (lambda x: x[x.horizon != 2], "requires target hosp, horizon 2"),
        (lambda x: pd.concat([x, x]), "several rows"),
        (lambda x: x.assign(age="all"), "no column `age`"),
    ],
)
def test_a_spoiled_table_fails_with_the_cause(rules, spoil, message):
    table = spoil(hub(hub_tasks=rules))
    with pytest.raises(ep.InputError, match=message):
        Hub(rules).check(Table({name: table[name].to_numpy() for name in table}))


@pytest.mark.parametrize(
    "content", ["<html>", "[]", '{"rounds": []}', '{"rounds": [{"model_tasks": [1]}]}']
)
def test_what_is_no_tasks_file_is_refused(folder, content):
    (folder / "tasks.json").write_text(content)
    with pytest.raises(ep.InputError, match="tasks.json"):
        hub(hub_tasks="tasks.json")


@needs_outside_data
def test_a_forecast_passes_flusight(messages):
    options = {**FLUSIGHT, "task": "location=state", "output_type": "quantile,sample"}
    table = hub(STATES, None, **options)
    assert said(messages.notes, "the table meets")
    assert (set(table.location), set(table.horizon)) == ({"06", "36"}, {0, 1, 2, 3})
    assert len(table) == 2 * 4 * (23 + 100)
    samples = table[table.output_type == "sample"]
    assert samples.groupby("output_type_id").location.nunique().max() == 1


@needs_outside_data
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"reference_date": "2025-12-21"},
            "reference_date `2025-12-21` is not allowed. It is a Sunday",
        ),
        ({"target": "wk inc flu hops"}, "Did you mean `wk inc flu hosp`"),
        ({"target": "peak inc flu hosp"}, "takes no horizon"),
        ({"target": "wk inc flu prop ed visits"}, "above the hub's maximum"),
        ({"task": "location=99"}, "location `99` is not allowed"),
        ({"task": None}, "no column `location`"),
        ({"horizons": "0..4"}, "horizon `4` is not allowed"),
        ({"every": 14}, "counts horizons in weeks"),
        ({"output_type": "sample"}, "requires quantile"),
        ({"hub_samples": 50}, "50 samples, and the hub takes 100"),
    ],
)
def test_a_spoiled_forecast_fails_flusight_with_the_cause(options, message):
    with pytest.raises(ep.InputError, match=message):
        hub(**FLUSIGHT | options)
