"""Forecasts in the layout that forecast hubs take."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

from epiplume.data.options import Pairs
from epiplume.engine import Simulator
from epiplume.ensemble.members import Members
from epiplume.ensemble.predictive import Predictive
from epiplume.files import PathLike
from epiplume.model import TimeLike
from epiplume.options import Names, Option
from epiplume.results import Table

if TYPE_CHECKING:
    from epiplume.data.series import Series


class HubOptions(TypedDict, total=False):
    """The options of `forecast` that shape --table hub."""

    reference_date: Annotated[
        TimeLike | None, Option("TIME", "The date of horizon 0 in --table hub.")
    ]
    horizons: Annotated[
        str | int | Sequence[int] | None,
        Option("H,H", "The horizons of --table hub, as 0,1,2 or 0..3."),
    ]
    target: Annotated[
        Pairs, Option("[NAME=]TARGET", "The target's name in --table hub.", repeatable=True)
    ]
    task: Annotated[
        Pairs,
        Option(
            "COLUMN=VALUE",
            "Add a task column to --table hub, from a value or an index.",
            repeatable=True,
        ),
    ]
    output_type: Annotated[
        Names, Option("A,B", "What --table hub holds: quantile, sample or both.")
    ]
    hub_samples: Annotated[int | None, Option("N", "How many samples --table hub holds.")]
    hub_tasks: Annotated[
        PathLike | None, Option("FILE", "Check --table hub against a hub's tasks.json.")
    ]


def hub_table(
    simulator: Simulator,
    members: Members,
    predictive: Predictive,
    data: "Series | None",
    options: Mapping[str, Any],
) -> Table:
    """What will be observed, at each time after the data."""
    from epiplume.ensemble.submission import Submission  # which most forecasts need not import

    return Submission(simulator, members, predictive, data, options).table()
