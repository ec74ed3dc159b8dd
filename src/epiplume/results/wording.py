"""Numbers and names as they stand in a sentence."""

from epiplume.model import Model


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"


def called(model: Model, name: str) -> str:
    return f"{name} ({model.labels[name]})" if model.labels.get(name) else name


def with_interval(low: float, middle: float, high: float) -> str:
    ends = figure(low), figure(high)
    return figure(middle) + (f" ({ends[0]} to {ends[1]})" if ends[0] != ends[1] else "")
