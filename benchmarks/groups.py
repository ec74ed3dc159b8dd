"""SEIR in age groups, with a full contact matrix."""

from pathlib import Path

import numpy as np

_MODEL = """
time 0 to 200
index age = 1..{groups}
beta = 0.04 ± 20%
sigma = 0.25 ± 20%
gamma = 0.2 ± 20%
C[age, age] = read("{file}")
init S[age] = 1 - I[age]
init E[age] = 0
init I[age] = 1e-4
init R[age] = 0
S[age] -> E[age] @ beta * S[age] * sum(C[age, j] * I[j] for j in age)
E[age] -> I[age] @ sigma * E[age]
I[age] -> R[age] @ gamma * I[age]
"""


def contacts(groups):
    return np.random.default_rng(0).uniform(0, 24 / groups, (groups, groups))


def model_text(groups, folder):
    """The matrix is written into `folder`."""
    np.savetxt(file := Path(folder, "contacts.csv"), contacts(groups), delimiter=",")
    return _MODEL.format(groups=groups, file=file.as_posix())
