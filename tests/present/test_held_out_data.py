"""A fan chart tells the data that were fitted from those that test the forecast."""

import epiplume as ep


def points(result):
    lines = ep.plot(result).axes[0].lines
    return {x.get_label(): x.get_ydata().tolist() for x in lines if "data" in x.get_label()}


def test_later_data_are_hollow():
    fitted = ep.bootstrap("boarding-school", until="1978-02-01", samples=200, seed=1)
    assert points(ep.forecast("boarding-school", draws=fitted, seed=1))["data not fitted"] == [
        29,
        14,
        4,
    ]
    assert list(points(ep.forecast("boarding-school", samples=64, seed=1))) == ["data"]
