"""What the command was started with. No request can change it."""

from dataclasses import dataclass
from typing import Any, Self

from epiplume.commands.base import Request
from epiplume.data.draws import read_draws
from epiplume.data.options import reading_in
from epiplume.messages import Messages, collecting
from epiplume.model import Draws
from epiplume.options import choices
from epiplume.present.explore.confinement import Reader
from epiplume.results import Result


@dataclass(frozen=True)
class Setup:
    text: str
    reader: Reader
    options: dict[str, Any]  # of `forecast`, but for the draws and the variables
    draws: Draws | None
    released: list[str]  # inputs that follow their line at first, though the draws may have them
    variables: list[str] | None
    warnings: list[str]  # about the draws, for the page to show

    @classmethod
    def of(cls, request: Request) -> Self:
        model, options = request.model, {**request.given, "seed": request.seed}
        options |= {"level": request["level"]} | ({"data": request.past} if request.past else {})
        options.pop("set", None)  # the text has those lines
        names = options.pop("variables", None)
        draws, heard = options.pop("draws", None), Messages()
        if draws is not None:
            reading = reading_in({} if "data" in options or model.data else options)
            source = getattr(draws, "draws", draws) if isinstance(draws, Result) else draws
            with collecting() as heard:
                draws = read_draws(source, model, reading)
        return cls(
            model.text,
            Reader(model, reading_in(options)),
            options,
            draws,
            [k for k, x in model.inputs.items() if not (x.line.number or x.prior or x.fuzzy)],
            choices.choose_variables(model, names, list(model.observations)) if names else None,
            heard.warnings,
        )
