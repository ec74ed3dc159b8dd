"""Files as their agencies published them. With a constant rate, the estimate is the mean count."""

import re

import pandas as pd
import pytest

import epiplume as ep

from helpers import OUTSIDE, model, needs_outside_data

pytestmark = needs_outside_data
SERIES = OUTSIDE / "series"


def rates(span, file, index="", **options):
    s = "[r]" if index else ""
    text = f"""time {span} ;; {index} ;; k{s} ~ loguniform(0.01, 1e5) ;; init C{s} = 0
    new: -> C{s} @ k{s} ;; observe cases{s} ~ poisson(incidence(new{s}))"""
    fit = ep.fit(model(text), data=SERIES / file, seed=1, starts=2, **options)
    return fit.to_pandas().estimate.tolist()


def test_tristan_da_cunha():
    file = "flu_tdc_1971.csv"
    found = rates("1971-08-12 to 1971-10-10", file, column="cases=obs")
    assert found == pytest.approx([pd.read_csv(SERIES / file).obs.mean()], rel=1e-4)


def test_kikwit_without_the_days_that_were_not_reported():
    file = "ebola_kikwit_1995.csv"
    found = rates("1995-01-05 to 1995-07-16", file, column="cases=onset", where="reporting=TRUE")
    assert found == pytest.approx(
        [pd.read_csv(SERIES / file).query("reporting").onset.mean()], rel=1e-4
    )


def test_italy_from_its_running_total():
    file = "dpc-covid19-ita-andamento-nazionale.csv"
    found = rates("2020-02-23 to 2020-05-06", file, column="cases=deceduti", cumulative="deceduti")
    assert found == pytest.approx([pd.read_csv(SERIES / file).deceduti.diff().mean()], rel=1e-4)


def test_italys_regions_in_one_model():
    file = "dpc-covid19-ita-regioni.csv"
    means = (
        pd.read_csv(SERIES / file)
        .query("nuovi_positivi >= 0")
        .groupby("denominazione_regione")
        .nuovi_positivi.mean()
    )
    index = "index r = " + ", ".join(re.sub(r"\W+", "_", name) for name in means.index)
    found = rates(
        "2020-02-23 to 2020-05-06", file, index, column="cases=nuovi_positivi", skip_negative=True
    )
    assert len(found) == 21
    assert found == pytest.approx(means.tolist(), rel=1e-4)


def test_johns_hopkins_by_country_from_provinces():
    file = "time_series_covid19_confirmed_global.csv"
    totals = pd.read_csv(SERIES / file).groupby("Country/Region").sum(numeric_only=True).iloc[:, 2:]
    new = totals.loc[["Australia", "Korea, South"]].diff(axis=1)
    options = {"sum": True, "cumulative": "cases", "skip_negative": True}
    found = rates("2020-01-22 to 2020-06-01", file, "index r = Australia, Korea_South", **options)
    assert found == pytest.approx(new[new >= 0].mean(axis=1).tolist(), rel=1e-4)
