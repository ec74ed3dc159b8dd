"""The entry point: exit codes, and everything that goes to standard error."""

import gc
import os
import sys
from collections.abc import Sequence

import click

import epiplume
from epiplume import COMMANDS
from epiplume.cli.help import GroupedCommands
from epiplume.errors import EpiplumeError, InputError, unknown
from epiplume.messages import collecting, printable


class _Commands(GroupedCommands):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            raise unknown("command", cmd_name, COMMANDS)
        from epiplume.cli.builder import make_command

        return make_command(cmd_name)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="`epiplume COMMAND --help` gives a command's examples and options.",
)
@click.version_option(epiplume.__version__, prog_name="epiplume")
def _cli() -> None:
    """Uncertainty in epidemic and population models.

    \b
    Try: epiplume explore seir
         epiplume forecast cocaine --plot fan.png
    """


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    for stream in sys.stdout, sys.stderr:
        # A file gets UTF-8 on every system. A console that cannot show β must not stop the run.
        encoding = None if stream.isatty() else "utf-8"
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding=encoding, errors="backslashreplace")
    with collecting() as messages:
        code, problem = _run(words)
    said = [] if "--quiet" in words or code == 2 else [f"note: {text}" for text in messages.notes]
    said += [f"warning: {text}" for text in messages.warnings]
    for line in [*said, f"error: {problem}"] if problem else said:
        print(printable(line), file=sys.stderr)
    return code


def _run(words: list[str]) -> tuple[int, str]:
    try:
        _cli.main(words, prog_name="epiplume", standalone_mode=False)
    except click.UsageError as error:
        where = error.ctx.command_path if error.ctx else "epiplume"
        return 2, f"{error.format_message()} See `{where} --help`."
    except EpiplumeError as error:
        return 2 if isinstance(error, InputError) else 1, str(error)
    except MemoryError:
        return 1, "there is not enough memory. Ask for fewer members, times or variables."
    except (KeyboardInterrupt, click.Abort):
        return 130, "interrupted"
    except OSError as error:
        return 1, f"cannot write the output: {error.strerror or error}"
    return 0, ""


def start() -> None:
    # The engine has its own threads; those of BLAS would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # What is imported lives to the end. Searching it for garbage takes a fifth of a short run.
    gc.set_threshold(100_000)
    code = main()
    gc.freeze()
    sys.exit(code)
