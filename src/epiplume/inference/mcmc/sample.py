"""What each method of `mcmc` returns."""

from dataclasses import dataclass, field

from epiplume.arrays import Array


@dataclass(frozen=True)
class Sample:
    values: Array  # [free input, chain, draw]
    diagnostics: dict[str, Array]  # a column for the table of inputs
    converged: bool
    log_evidence: float  # without the constant by which `require` lines scale the prior
    log_evidence_se: float
    statistics: dict[str, Array] = field(default_factory=dict)  # [chain, draw]
    modes: Array | None = None  # [chain, draw]: which each draw is from, if there are several
    pareto_k: float | None = None
    particles: int | None = None
