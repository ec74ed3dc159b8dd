import pytest

from epiplume.data.observations import read_observations

from helpers import model

FLOW = "k ~ uniform(0, 1000) ;; init C = 0 ;; new: -> C @ k"


@pytest.fixture
def observed(folder):
    """Reads `content` for a model of counts, which has the lines `more` and the span `time`."""

    def read(
        content,
        time="2021-01-01 to 2021-03-01",
        more="observe cases ~ poisson(incidence(new))",
        **options,
    ):
        paths = []
        for name, text in (content if isinstance(content, dict) else {"d.csv": content}).items():
            (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
            paths.append(name)
        parsed = model(f"time {time} ;; {FLOW} ;; {more}")
        names = list(parsed.observations) or [*parsed.states, *parsed.definitions]
        data = None if parsed.data else paths
        return read_observations(parsed, data, names, options, bool(parsed.observations))

    return read


@pytest.fixture
def points(observed):
    """The same, as {time: value} without gaps, and by name if there are several."""

    def read(*args, **options):
        series = observed(*args, **options)
        found = {
            name: {t: y for t, y in zip(series.times.tolist(), x.tolist(), strict=True) if y == y}
            for name, x in series.values.items()
        }
        return found["cases"] if list(found) == ["cases"] else found

    return read
