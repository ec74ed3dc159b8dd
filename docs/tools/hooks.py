"""What MkDocs needs to make a site of pages that are written to be read in the repository."""

import html
import inspect
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import epiplume

ROOT = Path(__file__).resolve().parents[2]
# Files outside docs/ to which pages link, and where they stand in the site.
OUTSIDE = {
    **{name: name.lower() for name in ("CHANGELOG.md", "CONTRIBUTING.md")},
    **{name: f"{name}.txt" for name in ("CITATION.cff", "LICENSE")},
    **{
        path.relative_to(ROOT).as_posix(): f"models/{path.name}"
        for path in sorted((ROOT / "src/epiplume/gallery").glob("*.*"))
    },
}


# The public members of each class. The others serve the package itself.
MEMBERS = {"Draws": ["effective_size", "to_pandas"], "Result": ["tables", "to_pandas"]}
NAMES = sorted(epiplume.__all__, key=lambda name: (name[0].isupper(), name))


def on_config(config):
    section = next(x["API"] for x in config.nav if "API" in x)
    section[1:] = [{name: f"api/{name}.md"} for name in NAMES]


def on_files(files, config):
    for name in NAMES:
        page = f"::: epiplume.{name}\n    options:\n      members: {MEMBERS.get(name, 'false')}\n"
        if name == "Model":  # which only `load` and `parse` make
            page += "      separate_signature: false\n      merge_init_into_class: false\n"
        elif hasattr(getattr(epiplume, name), "declaration"):
            page += "\n[Python](../python.md#results) lists what the result holds.\n"
        files.append(File.generated(config, f"api/{name}.md", content=page))
    for source, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("api/"):
        return markdown
    markdown = markdown.replace("<!-- the site lists the names here -->", _index())
    markdown = markdown.replace("<!-- the site shows thumbnails here -->", _thumbnails(markdown))
    source = Path(page.file.abs_src_path).relative_to(ROOT).parent.as_posix()

    def moved(link):
        target = posixpath.normpath(posixpath.join(source, link[1]))
        place = OUTSIDE.get(target, target.removeprefix("docs/"))
        return f"]({posixpath.relpath(place, posixpath.dirname(page.file.src_uri) or '.')}"

    markdown = re.sub(r"\]\(([^)#:]+(?=[)#]))", moved, markdown)
    markdown = re.sub(
        r"^```(plume|csv)\n# (\S+\.\w+)\n", r'```\1 title="\2"\n', markdown, flags=re.M
    )
    # The language's comments, strings and numbers are those of Python.
    markdown = re.sub(r"^```plume\b", "```python", markdown, flags=re.M)
    return re.sub(r"^```output$", "```{.text .output .no-copy}", markdown, flags=re.M)


def _index():
    first = (inspect.getdoc(getattr(epiplume, name)).partition("\n\n")[0] for name in NAMES)
    rows = (
        f"| [`{name}`](api/{name}.md) | {' '.join(text.split())} |"
        for name, text in zip(NAMES, first, strict=True)
    )
    return "\n".join(["| name | what it is |", "|---|---|", *rows])


def _thumbnails(markdown):
    found = re.findall(r"\((figures/gallery/([\w-]+)\.png)\)", markdown)
    links = (f'<a href="#{name}"><img src="{path}" alt="">{name}</a>' for path, name in found)
    return f'<div class="thumbnails">{"".join(links)}</div>'


def on_page_content(content, **_):
    """Formulas become MathML, which a browser shows with no script and no network."""

    def mathml(found):
        display = "block" if found[1] == "div" else "inline"
        formula = convert(html.unescape(found[2]), display=display)
        return f'<{found[1]} class="formula">{formula}</{found[1]}>'

    pattern = r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, mathml, content, flags=re.DOTALL)
