"""Lets any result draw itself without its layer depending on Matplotlib or the report."""

import importlib
from typing import Any


def draw(what: str, *arguments: Any, **options: Any) -> Any:
    """Call the function `what` of `jaxneuron.report`, which is imported on first use."""
    return getattr(importlib.import_module("jaxneuron.report"), what)(*arguments, **options)
