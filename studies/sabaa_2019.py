"""M. A. Sabaa (2019): sampled Runge-Kutta and series solutions, for alcohol and smoking."""

import epiplume as ep

from layout import at_end, beside, heading, save

heading("Sabaa 2019, alcohol in 2007: a, m, r")
vim = ep.series("alcohol", method="vim", order=3)
beside("VIM, 3 iterations", [0.36305586, 0.58566309, 0.05128105], [*vim(2007).values()], 8)
published = [0.23052967, 0.70625489, 0.06321544]
for label, changes in (
    ("FD with the stated values", []),
    ("FD with mu 0.08, beta 0.00144, xi 0.0284", ["mu = 0.08", "beta = 0.00144", "xi = 0.0284"]),
):
    beside(label, published, at_end(ep.solve("alcohol", solver="central", set=changes)), 8)
surveys = {
    "year": [1999, 2001, 2003, 2005, 2007],
    "a": [0.383, 0.363, 0.359, 0.354, 0.400],
    "m": [0.578, 0.581, 0.588, 0.591, 0.566],
    "r": [0.039, 0.056, 0.053, 0.055, 0.034],
}
comparison = ep.compare("alcohol", method="central,rk4,mmcfd,mmcrk,adm,vim", data=surveys, seed=1)
print("Mean square error against the surveys")
print(
    comparison.to_pandas()
    .query("time == 2007")
    .pivot(index="method", columns="variable", values="mse")
)
save(comparison, "sabaa-alcohol-methods")

heading("Sabaa 2019, smoking in 2022: a, b, c, d")
for solver, step, published in (
    ("central", 1, [0.49049314, 0.17438741, 0.11159163, 0.22352783]),
    ("central", 0.25, [0.49027319, 0.17041579, 0.11475214, 0.22455887]),
    ("rk4", 1, [0.49025842, 0.17011593, 0.11499751, 0.22462814]),
):
    beside(
        f"{solver}, h = {step}", published, at_end(ep.solve("smoking", solver=solver, step=step)), 8
    )
vim = ep.series("smoking", method="vim", order=3)
beside("VIM, 3 iterations: d", 0.24427130, vim(2022)["d"], 8)
beside("ADM, order 3: a", 0.775, ep.series("smoking", method="adm", order=3)(2022)["a"], 3)
save(vim, "sabaa-smoking-vim")
for method in "mmcfd", "mmcrk":
    ensemble = ep.forecast("smoking", method=method, step=1, samples=5000, seed=1)
    for column in "mean", "q0.05", "q0.95":
        beside(f"{method.upper()} {column}", None, at_end(ensemble, column))
    print(*(f"    warning: {text}\n" for text in ensemble.warnings), sep="", end="")
    save(ensemble, f"sabaa-smoking-{method}")
