"""The examples in the README, the docs and the docstrings run, and the links lead somewhere."""

import doctest
import re
from pathlib import Path

import jax
import pytest

from idlfm_jax.api import fits

ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.S | re.M))
}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[] if page in ("README.md", "api.md") else pytest.mark.slow) for page in PAGES],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, x64 = {}, jax.config.jax_enable_x64
    try:
        for block in PAGES[page]:
            exec(compile(block, page, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", x64)


def test_docstring_examples_print_what_they_say():
    failed, attempted = doctest.testmod(fits)
    assert attempted and not failed


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]:
        for link in re.findall(r"\]\((?!https?:)([\w./#-]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert not broken


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
