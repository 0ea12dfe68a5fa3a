"""The manual's measurements are those that the benchmarks saved."""

import runpy

import pytest
from helpers import ROOT

SCRIPT = runpy.run_path(str(ROOT / "docs/make_tables.py"))


@pytest.mark.parametrize("page", ["accuracy", "speed"])
def test_each_table_stands_once_and_is_current(page):
    text = (ROOT / f"docs/{page}.md").read_text("utf-8")
    assert text == SCRIPT["with_tables"](text), "run python docs/make_tables.py"
    assert all(text.count(f"<!-- table {name} -->") == 1 for name in SCRIPT[page.upper()])
