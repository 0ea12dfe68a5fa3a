"""A MkDocs hook that makes a page and an `.ipynb` file of each notebook and gallery script.

Outputs come from the runs that `tests/docs/test_documents.py` keeps. A script that has not been
run since it last changed is shown without any.
"""

from pathlib import Path

import jupytext
import nbformat
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[1]


def with_outputs(source):
    plain, kept = jupytext.read(source), ROOT / "build/notebooks" / f"{source.stem}.ipynb"
    if kept.exists():
        run = nbformat.read(kept, 4)
        if [cell.source for cell in run.cells] == [cell.source for cell in plain.cells]:
            return run
    return plain


def on_files(files, config):
    for source in [*ROOT.glob("notebooks/*.py"), *ROOT.glob("gallery/*.py")]:
        notebook, name = with_outputs(source), source.stem
        notebook.metadata.setdefault("language_info", {"name": "python"})
        text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": name})
        title, _, body = text.partition("\n")
        contents = {
            f"{name}.md": f"{title}\n\n[Download this notebook]({name}.ipynb)\n\n{body}",
            f"{name}.ipynb": nbformat.writes(notebook),
            **resources["outputs"],
        }
        for path, content in contents.items():
            files.append(File.generated(config, f"{source.parent.name}/{path}", content=content))
    return files
