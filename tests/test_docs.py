"""Every Python example in the README and the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import pytest

import bayesnuis as bn

ROOT = Path(__file__).resolve().parents[1]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.mark.filterwarnings("ignore:::(arviz|pymc|pytensor|numba)")
@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in PAGES[page]], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    names = {}
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)), names)
    table = next(names[name] for name in ("fit", "gee", "study") if name in names).tidy()
    assert table.get("std_error", table.get("mean_se")).gt(0).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / name).resolve() if name else page
        assert target.exists(), name
        headings = re.findall(r"^#+ (.*)", PAGES.get(target, "").lower(), re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings], anchor


def test_the_api_page_names_everything_exported():
    assert [name for name in bn.__all__ if f"`bn.{name}`" not in PAGES[ROOT / "docs" / "api.md"]] == []
