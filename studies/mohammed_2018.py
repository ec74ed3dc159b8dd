"""M. A. Mohammed (2018): finite differences with random sampling, for obesity and cocaine."""

import epiplume as ep

from layout import at_end, beside, heading, save

FD = {"solver": "central", "step": 1}
SAMPLED = {"samples": 5000, "step": 1, "seed": 1}

heading("Mohammed 2018, obesity: N, S, O")
for week, fd, mmcfd, source in (
    (678, [0.573849, 0.325999, 0.100152], [0.564039, 0.330336, 0.104218], [0.4350, 0.3970, 0.1680]),
    (782, [0.555952, 0.335716, 0.108332], [0.543108, 0.341476, 0.113818], [0.4244, 0.4004, 0.1752]),
    (
        1565,
        [0.445840, 0.388068, 0.166092],
        [0.404293, 0.404109, 0.188732],
        [0.3658, 0.4132, 0.2210],
    ),
):
    beside(f"FD, week {week}", fd, at_end(ep.solve("obesity", at=week, **FD)), 6)
    ensemble = ep.forecast("obesity", method="mmcfd", at=week, **SAMPLED)
    beside(f"MMCFD with ±20%, week {week}", mmcfd, at_end(ensemble, "mean"), 6)
    start = ["init N = 0.522", "init S = 0.362", "init O = 0.116"]
    other = ep.solve("obesity", at=week, set=start, **FD)
    beside(f"Santonja et al., week {week}, against FD from .522 .362 .116", source, at_end(other))
for column in "q0.05", "q0.95", "se":
    beside(f"MMCFD {column}, week 1565", None, at_end(ensemble, column))
save(ensemble, "mohammed-obesity-fan")

heading("Mohammed 2018, cocaine: n, o, r, h")
for year, fd, mlhfd in (
    (
        2015,
        [0.7568123, 0.1395866, 0.0629128, 0.0406883],
        [0.7698022, 0.1333881, 0.0592785, 0.0375312],
    ),
    (
        2045,
        [0.2549121, 0.2881075, 0.2111649, 0.2458156],
        [0.2774819, 0.2832937, 0.2051177, 0.2341068],
    ),
):
    beside(f"FD, {year}", fd, at_end(ep.solve("cocaine", at=year, **FD)), 7)
    for label, t in (f"MLHFD, {year}", year), (f"MLHFD of {year}, against {year - 1}", year - 1):
        beside(
            label, mlhfd, at_end(ep.forecast("cocaine", method="mlhfd", at=t, **SAMPLED), "mean"), 7
        )
for step, published in (2, 0.3949467), (0.5, 0.8779570), (0.25, 0.9166647):
    year = 1995 + 20 * step
    found = ep.solve("cocaine", solver="central", step=step, at=year)["n"]
    beside(f"n with h = {step}, after 20 steps, which is {year:.0f}", published, found, 7)

comparison = ep.compare("cocaine", method="central,mmcfd,mlhfd", step=1, samples="100,5000", seed=1)
table = comparison.to_pandas().query("time == 2015 and variable == 'n'")
columns = [
    "method",
    "samples",
    "value",
    "error",
    "relative_error",
    "mse",
    "growth",
    "growth_per_time",
]
print(table[columns].to_string(index=False))
save(comparison, "mohammed-cocaine-methods")
save(
    ep.forecast("cocaine", method="mlhfd", at="2005,2015,2045", **SAMPLED),
    "mohammed-cocaine-box",
    "box",
)
