"""Every Python example in the manual runs, and so does every notebook."""

import base64
import inspect
import re
import subprocess
import sys

import pytest
from helpers import ROOT

import jaxneuron as jn

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
NOTEBOOKS = sorted([*ROOT.glob("notebooks/*.py"), *ROOT.glob("gallery/*.py")])
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("source", NOTEBOOKS, ids=lambda source: source.stem)
def test_notebooks(source, tmp_path):
    """Each run is kept for the manual's site, with any figures that it saved."""
    notebook, nbformat = (
        pytest.importorskip("jupytext").read(source),
        pytest.importorskip("nbformat"),
    )
    client = pytest.importorskip("nbclient").NotebookClient
    client(
        notebook, kernel_name="python3", timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    for path in sorted(tmp_path.glob("*.png"), key=lambda path: path.stat().st_mtime):
        image = {"image/png": base64.b64encode(path.read_bytes()).decode()}
        notebook.cells[-1].outputs.append(nbformat.v4.new_output("display_data", image))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    partial = ROOT / f"build/notebooks/{source.stem}.partial"
    partial.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, partial)
    # Another worker may be building the site.
    partial.replace(partial.with_suffix(".ipynb"))


def test_the_api_page_shows_every_public_name_and_how_to_make_a_class(tmp_path):
    pytest.importorskip("mkdocstrings")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, check=True)
    page = (tmp_path / "api/index.html").read_text()
    for module in (jn, jn.calibrate, jn.channels, jn.synapses, jn.analysis, jn.network):
        names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
        assert not [name for name in names if f'id="{module.__name__}.{name}"' not in page]
    assert "Leak(g=10.0, reversal=-65.0)" in re.sub("<.*?>", "", page)
