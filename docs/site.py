"""For `make docs`: adds the README, the notebooks and a reference from the docstrings to the manual's pages."""

import json
from pathlib import Path

from mkdocs.structure.files import File

import bayesnuis as bn
from bayesnuis.methods import ANALYSES
from bayesnuis.planning.allocation import Allocation
from bayesnuis.results.comparison import Comparison

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda path: int(path.name.partition("-")[0]))
REFERENCE = {name: [own.function, *own.exports, own.result] for name, own in ANALYSES.items()} | {
    "planning": [bn.Design, bn.power, bn.allocate, Allocation],
    "models and files": [bn.Bayes, bn.read, bn.load, bn.compare, Comparison],
    "simulate": [getattr(bn.simulate, name) for name in bn.simulate.__all__],
}


def on_config(config):
    config.nav[-1]["Reference"][1:1] = [_reference_page(name) for name in REFERENCE]
    config.nav.insert(-2, {"Notebooks": [f"{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = {"index.md": readme.replace("](docs/", "](").replace("](notebooks)", f"]({NOTEBOOKS[0].stem}.md)")}
    pages |= {f"{path.stem}.md": _notebook(path) for path in NOTEBOOKS}
    for name, members in REFERENCE.items():
        entries = [f"::: {own.__module__}.{own.__qualname__}" for own in members]
        pages[_reference_page(name)] = "\n\n".join([f"# {name}", *entries])
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](").replace("](../docs/", "](").replace(".ipynb)", ".md)")


def _reference_page(name):
    return f"reference-{name.replace(' ', '-')}.md"


def _notebook(path):
    """Its cells as Markdown, with the outputs that were saved in it."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            shown = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in shown:
                parts.append(f"![A figure](data:image/png;base64,{''.join(shown['image/png']).strip()})")
            else:
                parts.append(f"```text\n{''.join(shown['text/plain']).rstrip()}\n```")
    return "\n\n".join(parts)
