"""Runs the examples of the manual, and writes what they print and draw into its pages.

    python docs/tools/examples.py [PAGE.md ...]

CONTRIBUTING.md says how a page marks an example. tests/test_docs.py runs the same examples, and
fails if a page no longer shows what they give.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

from PIL import Image

from epiplume import EpiplumeWarning
from epiplume.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
COLUMNS, LINES = 92, 30  # of the terminal
SCALE = 0.7  # of a plot's 200 dots an inch

BLOCK = re.compile(
    r"^(?:<!-- copy of (?P<source>\S+)(?:, lines (?P<first>\d+) to (?P<last>\d+|end))? -->\n)?"
    r"```(?P<kind>\w+)\n(?P<text>.*?)^```$",
    re.DOTALL | re.MULTILINE,
)
FIGURE = re.compile(r"!\[[^\]]*\]\(([^)]*figures/[^)]+\.png)\)")
DOWNLOAD = re.compile(r"\]\(([^):]+\.csv)\)")


class ExampleError(Exception):
    """An example failed, or did not do what its comment says."""


@dataclass
class Filled:
    """A block whose content is made, not written."""

    span: tuple[int, int]
    example: str | None  # None for the copy of a file
    shown: str
    fresh: str


@dataclass
class Run:
    text: str
    blocks: list[Filled] = field(default_factory=list)
    figures: dict[Path, Image.Image] = field(default_factory=dict)

    def fresh_text(self):
        text = self.text
        for block in reversed(self.blocks):
            text = text[: block.span[0]] + block.fresh + text[block.span[1] :]
        return text


def has_examples(page):
    blocks = BLOCK.finditer(page.read_text(encoding="utf-8"))
    return any(x["source"] or x["kind"] in ("sh", "python") for x in blocks)


def run_page(page):
    """From top to bottom, in a folder that has only the tables to which the page links."""
    run = Run(page.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), _as_in_the_manual():
        for link in DOWNLOAD.findall(run.text):
            shutil.copy(page.parent / link, folder)
        run.blocks = list(_run_blocks(run.text))
        for link in FIGURE.findall(run.text):
            if not (drawn := Path(Path(link).name)).exists():
                raise ExampleError(f"no example of {page.name} draws {drawn}")
            run.figures[(page.parent / link).resolve()] = _small(drawn)
    return run


@contextlib.contextmanager
def _as_in_the_manual():
    # `--out` draws every plot of a result. No page shows those, and they would double the time.
    with (
        mock.patch.dict(os.environ, COLUMNS=str(COLUMNS), LINES=str(LINES)),
        mock.patch("epiplume.present.plots.figures", return_value={}),
    ):
        yield


def _run_blocks(text):
    names, example, printed = {}, "", None
    for block in BLOCK.finditer(text):
        kind, content, span = block["kind"], block["text"], block.span("text")
        if block["source"]:
            yield Filled(span, None, content, _copy(block))
        elif kind == "output":
            if printed is None:
                raise ExampleError(f"this output follows no example:\n{content}")
            yield Filled(span, example, content, printed)
            printed = None
        elif kind == "sh":
            lines = content.replace("\\\n", " ").splitlines()
            example, printed = content, "\n".join(filter(None, map(_command, lines)))
        elif kind == "python":
            example, printed = content, _python(content, names)
        elif file := re.match(r"# (\S+\.\w+)\n", content):
            Path(file[1]).write_text(content[file.end() :], encoding="utf-8")


def _copy(block):
    lines = (ROOT / block["source"]).read_text(encoding="utf-8").splitlines(keepends=True)
    last = None if block["last"] in (None, "end") else int(block["last"])
    return "".join(lines[int(block["first"] or 1) - 1 : last])


def _command(line):
    if not (words := shlex.split(line, comments=True)):
        return ""
    if words[0] != "epiplume":
        raise ExampleError(f"only `epiplume` is run, so this belongs in a text block: {line}")
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(words[1:])
    said, comment = err.getvalue(), line.partition(" # ")[2]
    warned = "warning:" in said
    if (
        bool(code) != comment.startswith("fails")
        or (comment.startswith("warns") and not warned)
        or (comment.startswith("silent") and warned)
    ):
        raise ExampleError(f"{line}\nended with code {code}, and said:\n{said}")
    kinds = "note|warning" if "notes" in comment else "warning"
    messages = map(_wrapped, re.findall(rf"^(?:{kinds}): .*", said, re.MULTILINE))
    return "".join([out.getvalue(), *messages, *said.partition("error: ")[1:] * bool(code)])


def _python(code, names):
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", EpiplumeWarning)
        exec(code, names)
    ours = (x for x in caught if x.category is EpiplumeWarning)
    return out.getvalue() + "".join(_wrapped(f"warning: {x.message}") for x in ours)


def _wrapped(message):
    return textwrap.fill(message, COLUMNS, subsequent_indent="    ", break_on_hyphens=False) + "\n"


def _small(path):
    """A plot has few colours, so a palette makes it a fifth of the size and looks the same."""
    with Image.open(path) as image:
        size = round(SCALE * image.width), round(SCALE * image.height)
        smaller = image.convert("RGB").resize(size, Image.Resampling.HAMMING)
    return smaller.quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)


def refresh(page):
    run = run_page(page)
    page.write_text(run.fresh_text(), encoding="utf-8", newline="\n")
    for path, image in run.figures.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        image.save(path, optimize=True)


if __name__ == "__main__":
    for page in [Path(x).resolve() for x in sys.argv[1:]] or filter(has_examples, PAGES):
        start = time.perf_counter()
        refresh(page)
        print(f"{time.perf_counter() - start:5.1f} s  {page.relative_to(ROOT)}", flush=True)
