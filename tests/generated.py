"""Small epidemic models with a random mixture of features, for tests of what must always hold."""

from dataclasses import dataclass, replace

import numpy as np
from hypothesis import strategies as st

import epiplume as ep

ODE = [
    {},
    {"solver": "rosenbrock"},
    {"solver": "rk78"},
    {"solver": "rkf45"},
    {"solver": "rk4", "step": 0.1},
]
FIRST_ORDER = [{"solver": name, "step": 0.1} for name in ("euler", "rk2", "backward-euler", "nsfd")]
RANDOM = [{"solver": "gillespie"}, {"solver": "tau-leap"}, {"solver": "binomial", "step": 0.5}]
PROMPT, LATE = (
    "incidence(infection)",
    "delayed(incidence(infection), gamma(mean = 20 * gamma, sd = 2))",
)
PRIORS = [
    "= R0 * gamma",
    "= R0 * gamma ± 10%",
    "~ lognormal(mean = R0 * gamma, sd = 0.02)",
    "~ gamma(mean = R0 * gamma, sd = 0.03)",
    "~ normal(R0 * gamma, 0.05, lower = 0.01)",
]


@dataclass(frozen=True)
class Mixture:
    strata: int  # 0 for no index
    stages: int
    dates: bool
    event: str
    switch: str
    policy: str
    walk: str
    reporting: str
    births: bool
    prior: str
    seeding: str
    draws: str  # "", "equal" or "weighted"
    solver: tuple

    def lines(self):
        g = "[g]" if self.strata else ""
        infectious = "sum(I[j] for j in g)" if g else "I"
        share, factor = "(N * size)", self.switch + f" * exp(z{g})" * bool(self.walk)
        factor += " * (1 - closed / 2)" * bool(self.policy)
        lines = [
            "time 2024-01-01 to 2024-01-31 every 5 days" if self.dates else "time 0 to 30 every 5",
            *[f"index g = 1..{self.strata}"] * bool(g),
            f"size = {self.strata or 1}",
            "N = 200",
            "R0 = 2.5",
            "gamma = 0.2 ± 10%",
            f"beta {self.prior}",
            "start ~ uniform(6, 12)",
            f"init S{g} = N - I{g}",
            f"init E{g} = 0 stages {self.stages}",
            f"init I{g} {self.seeding}",
            f"init R{g} = 0",
            f"infection: S{g} -> E{g} @ beta * {factor} * S{g} * {infectious} / {share}",
            f"E{g} -> I{g} @ 0.5 * E{g}",
            f"I{g} -> R{g} @ gamma * I{g}",
            f"cases = {self.reporting}",
            *[f"z{g} ~ random_walk({self.walk})"] * bool(self.walk),
            "outcome peak = max(I)",
            "outcome most = max(cases)",
            "outcome total = cumulative(infection)",
            "outcome middle = at(I, 15)",
            "outcome burden = integral(I)",
        ]
        if self.event:
            lines.append(f"at {self.event}: I{g} = I{g} + 3")
        if self.policy:
            lines += ["init closed = 0", f"when {self.policy}: closed = 1"]
        if self.births:
            lines += [f"-> S{g} @ 0.01 * N", *(f"{x}{g} -> @ 0.01 * {x}{g}" for x in "SEIR")]
        return lines

    def model(self, *more, lines=None):
        return ep.parse("\n".join([*(lines or self.lines()), *more]))

    def options(self):
        """Members that no order of the lines can change, or else a seed."""
        found = {**dict(self.solver), "seed": 1}
        if not self.draws:
            return {**found, "samples": 16}
        rng = np.random.default_rng(0)
        columns = {"gamma": rng.uniform(0.18, 0.22, 12), "start": rng.uniform(6, 12, 12)}
        return {
            **found,
            "draws": ep.Draws(columns, rng.random(12) if self.draws == "weighted" else None),
        }

    def but(self, **changes):
        return replace(self, **changes)


def mixtures(solvers=(*ODE, *FIRST_ORDER, *RANDOM), **fixed):
    choices = {
        "strata": st.integers(0, 2),
        "stages": st.integers(1, 2),
        "dates": st.booleans(),
        "event": st.sampled_from(["", "10", "start", "4 to 25 every 6"]),
        "switch": st.sampled_from(["1", "if(t < start, 1, 0.6)", "(1 + 0.2 * sin(t / 3))"]),
        "policy": st.sampled_from(["", "", "I > 12.5", "lag(I, start / 4) > 12.5"]),
        "walk": st.sampled_from(["", "", "sd = 0.2, every = 7", "sd = gamma, every = 4, ar = 0.7"]),
        "reporting": st.sampled_from([PROMPT, PROMPT, LATE]),
        "births": st.booleans(),
        "prior": st.sampled_from(PRIORS),
        "seeding": st.sampled_from(["= 4", "= round(N / 50)", "~ integers(2, N / 25)"]),
        "draws": st.sampled_from(["", "equal", "weighted"]),
        "solver": st.sampled_from([tuple(x.items()) for x in solvers]),
    }
    return st.builds(Mixture, **choices | fixed)
