"""A live page for a model.

The text is the page's only state. A slider rewrites a number in it, the page sends it to the
`server`, and a `worker` process answers with what `drawing` makes of it.
"""

from difflib import ndiff
from typing import Annotated, Unpack

from epiplume.commands.base import Command, Request
from epiplume.errors import InputError
from epiplume.io.loading import ModelLike
from epiplume.options import Option, choices
from epiplume.options.shared import Data, Filtering, Running, Span, Variables
from epiplume.results import ModelResult, Table, Tables


class Exploration(ModelResult):
    """`model` is the last one that the page drew."""

    _original: str

    def description(self) -> list[str]:
        return ["The lines that were changed" if len(self.table()) else "No line was changed"]

    def usual_tables(self) -> Tables:
        return {"changes": self._changes}

    def _changes(self) -> Table:
        kinds = {"- ": "was", "+ ": "now"}
        lines = ndiff(self._original.splitlines(), self.model.text.splitlines())
        rows = [(kinds[x[:2]], x[2:]) for x in lines if x[:2] in kinds]
        return Table.of_rows(("change", "line"), rows)


class _Options(Running, Filtering, Span, total=False):
    data: Data
    variables: Variables


_COMMAND = Command(
    cluster=False,
    defaults={"level": 0.9},
    helps={"variables": "The variables that are drawn at first."},
)


@_COMMAND
def explore(
    model: ModelLike,
    *,
    port: Annotated[
        int | None, Option("N", "The port to listen on; by default a free one.")
    ] = None,
    no_browser: Annotated[bool, Option("", "Print the link, but do not open it.")] = False,
    time_limit: Annotated[float, Option("SECONDS", "How long one picture may take.")] = 30,
    **options: Unpack[_Options],
) -> Exploration:
    """Open a live page, with a slider for each parameter.

    The page is redrawn as you drag a slider or edit the model. Ctrl-C closes it and lists the
    lines that you changed. The model's file is left as it is.
    """
    from epiplume.present.explore.server import listen, serve
    from epiplume.present.explore.setup import Setup
    from epiplume.present.explore.worker import Worker

    if not 0 < time_limit <= 3600:
        raise InputError(f"--time-limit must be above 0 and at most 3600, not {time_limit:g}")
    request = Request(_COMMAND, model, options)
    setup = Setup.of(request)
    with (
        listen(choices.whole(port or 0, "--port", 0, 65535)) as listener,
        Worker(setup, time_limit) as worker,
    ):
        worker.check()
        serve(listener, worker, not no_browser)
    last = setup.reader.build(worker.last_drawn)
    return Exploration(model=last, seed=request.seed, _original=setup.text)
