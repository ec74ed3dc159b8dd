"""An order of members in which neighbours are alike.

The lanes of a block wait for the slowest. Members with similar inputs take similar steps.
"""

import numpy as np

from epiplume.model import Draws
from epiplume.model.draws import KEY

_BLOCK = 8  # not the processor's lanes, so that every machine adds up in the same order
_MOST_INPUTS = 5  # with more, no neighbour is near
_LEAST_MEMBERS = 256


@np.errstate(all="ignore")
def by_likeness(draws: Draws) -> Draws:
    """Sorted into cells of a grid on the inputs, and within a cell by the last input."""
    columns = [x for name, x in draws.columns.items() if not name.startswith(KEY)]
    if not 0 < len(columns) <= _MOST_INPUTS or len(draws) < _LEAST_MEMBERS:
        return draws
    cells = int((min(len(draws), 2**14) / _BLOCK) ** (1 / len(columns)))
    key = np.zeros(len(draws), np.uint16)  # which NumPy sorts by radix
    for x, count in zip(columns, [cells] * (len(columns) - 1) + [cells * _BLOCK], strict=True):
        place = (x - (low := x.min())) * (0.999 * count / (x.max() - low + 1e-300))
        key = key * count + np.fmax(place, 0).astype(np.uint16)
    return draws.take(key.argsort(kind="stable"))
