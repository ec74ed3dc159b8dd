"""A whole season of FluSight forecasts, made afterwards from the data as they stood each week.

    python studies/flusight.py FOLDER SEASON OUT.csv

FOLDER has vintages.csv.gz, origins.csv and locations.csv, and SEASON is like 2023-24. If it also
has truth.csv.gz and scores.csv.gz, the forecasts are scored beside those that were really made.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import epiplume as ep

WEEK = pd.Timedelta(days=7)
FITTED, COMPARED = 10, 8  # weeks of data, and vintages that tell how complete a new week is
TASK = ["location", "reference_date", "horizon"]


def read(path, *dates):
    return pd.read_csv(path, dtype={"location": str}, parse_dates=list(dates))


def completeness(vintages, back):
    """By state, the share of a week that had been reported when it was `back` weeks old."""
    *earlier, now = vintages
    first, later = (pd.Series(0.0, now.columns) for _ in range(2))
    for table in earlier:
        week = table.index[-1 - back]
        if week in now.index[: -1 - back]:
            both = (table.loc[week] + now.loc[week]).notna()
            first, later = (
                first + table.loc[week].where(both, 0),
                later + now.loc[week].where(both, 0),
            )
    # A state with few admissions says little, so it is drawn towards the whole country. The
    # power draws all towards 1, since a gap in one week's reports often does not recur.
    country = (first.sum() + 98) / (later.sum() + 100)
    return ((first + 100 * country) / (later + 100)).clip(0.4, 1.2) ** 0.85


def forecast(task):
    """Quantiles for each state, and for the country as the sum of each member's states."""
    reference, vintages, population = task
    newest = vintages[-1].dropna(how="all").index[-1]
    start, end = newest - FITTED * WEEK, reference + 3 * WEEK
    recent = vintages[-1].loc[start + WEEK :].round().clip(lower=0).dropna(axis=1, how="all")
    if silent := sorted(set(population.index) - set(states := recent.columns)):
        print(reference.date(), "no recent data, and so no forecast:", *silent, file=sys.stderr)
    population, vintages = population[states], [x[states] for x in vintages]
    lines = [
        f"time {start.date()} to {end.date()} every 1 week",
        f"index location = {', '.join('s' + states)}",
        f"population[location] = {population.tolist()}",
        f"christmas = {(reference - 26 * WEEK).year}-12-25",
        f"complete[location] = {completeness(vintages, 0).tolist()}",
        f"next_complete[location] = {completeness(vintages, 1).tolist()}",
    ]
    data = recent.rename(columns=lambda x: f"value[s{x}]").reset_index()
    observed = [f"value[s{x}]" for x in states]
    seed = reference.toordinal()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        posterior = ep.mcmc(
            "influenza",
            set=lines,
            data=data,
            chains=8,
            samples=8000,
            max_runs=400_000,
            seed=seed,
            threads=1,
        )
        ahead = ep.forecast(
            posterior.model,
            draws=posterior,
            variables=observed,
            reference_date=str(reference.date()),
            horizons="0..3",
            output_type="sample",
            hub_samples=2000,
            task="location=location",
            seed=seed,
            threads=1,
        )
        samples = ahead.to_pandas("hub")
    print(reference.date(), *(str(x.message)[:100] for x in said), file=sys.stderr)
    return quantile_rows(reference, samples)


def quantile_rows(reference, samples):
    samples["location"] = samples.location.str[1:]
    country = samples.groupby(["horizon", "output_type_id"], as_index=False).value.sum()
    samples = pd.concat([samples, country.assign(location="US")])
    levels = [0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99]
    table = samples.groupby(["location", "horizon"]).value.quantile(levels).round().astype(int)
    table = table.rename_axis(["location", "horizon", "output_type_id"]).reset_index()
    table = table.assign(reference_date=reference, target="wk inc flu hosp", output_type="quantile")
    table["target_end_date"] = reference + table.horizon * WEEK
    first = ["reference_date", "target", "horizon", "target_end_date", "location"]
    return table[[*first, "output_type", "output_type_id", "value"]]


def tasks(folder, season):
    """Each has only the vintages that had been published by its origin."""
    population = (
        read(folder / "locations.csv").set_index("location").population.drop("US", errors="ignore")
    )
    origins = read(folder / "origins.csv", "reference_date", "as_of")
    origins = origins[(origins.reference_date - 30 * WEEK).dt.year == int(season[:4])]
    vintages = {
        as_of: rows.pivot(index="date", columns="location", values="value").reindex(
            columns=population.index
        )
        for as_of, rows in read(folder / "vintages.csv.gz", "as_of", "date").groupby("as_of")
    }
    for origin in origins.itertuples():
        published = [x for x in vintages if origin.as_of - 12 * WEEK <= x <= origin.as_of]
        yield origin.reference_date, [vintages[x] for x in published[-1 - COMPARED :]], population


def print_scores(folder, table):
    truth = read(folder / "truth.csv.gz", "date").rename(
        columns={"date": "target_end_date", "value": "y"}
    )
    rows = table[table.location != "US"].merge(truth).dropna()
    level, miss = rows.output_type_id, rows.y - rows.value
    rows["wis"] = 2 * np.maximum(level * miss, (level - 1) * miss)
    ours, sides = (
        rows.groupby(TASK)[["wis"]].mean(),
        rows.assign(miss=miss).pivot(index=TASK, columns="output_type_id", values="miss"),
    )
    ours["cov50"], ours["cov95"] = (
        (sides[low] >= 0) & (sides[high] <= 0) for low, high in [(0.25, 0.75), (0.025, 0.975)]
    )
    theirs = {
        name: x.set_index(TASK)
        for name, x in read(folder / "scores.csv.gz", "reference_date").groupby("model")
    }
    baseline = theirs.pop("FluSight-baseline").wis
    print("model               relative WIS  50% coverage  95% coverage")
    for name, scores in {"epiplume": ours, **theirs}.items():
        both = scores.index.intersection(baseline.index).intersection(ours.index)
        own = scores.loc[both]
        relative = own.wis.sum() / baseline[both].sum()
        print(f"{name:20}{relative:12.3f}{own.cov50.mean():14.2f}{own.cov95.mean():14.2f}")


def main(folder, season, out):
    if not (work := list(tasks(folder := Path(folder), season))):
        return f"{folder / 'origins.csv'} has no origins in the season {season}"
    with ProcessPoolExecutor() as pool:
        table = pd.concat(pool.map(forecast, work))
    table.to_csv(out, index=False)
    if (folder / "truth.csv.gz").exists() and (folder / "scores.csv.gz").exists():
        print_scores(folder, table)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) == 4 else __doc__)
