"""The examples in the README, the docs and the docstrings run."""

import doctest
import re
from pathlib import Path

import pytest

from idlfm_jax import fits

ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.S | re.M))
}


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), namespace)


def test_docstring_examples_print_what_they_say():
    failed, attempted = doctest.testmod(fits)
    assert attempted and not failed
