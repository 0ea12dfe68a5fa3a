"""The public docstrings name every argument, and their examples run."""

import doctest
import inspect
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxneuron as jn

MODULES = (jn, jn.calibrate, jn.channels, jn.synapses, jn.analysis, jn.network)
PUBLIC = {
    name: getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
EXAMPLES = [
    found
    for name, thing in PUBLIC.items()
    for found in doctest.DocTestFinder().find(thing, name, globs={"jn": jn, "np": np, "jnp": jnp})
    if found.examples
]


def described(thing):
    """Return all that help() says of a function, or of a class, its bases and its fields."""
    if not inspect.isclass(thing):
        return thing.__doc__
    fields = re.findall(r'^    (\w+):.*\n    """', inspect.getsource(thing), re.MULTILINE)
    return " ".join([*(base.__doc__ or "" for base in thing.__mro__), *fields])


def test_every_argument_is_named():
    unnamed = [
        f"{name}({argument})"
        for name, thing in PUBLIC.items()
        if not (inspect.isclass(thing) and issubclass(thing, Exception))
        for argument in inspect.signature(thing).parameters
        if not argument.startswith("_") and not re.search(rf"\b{argument}\b", described(thing))
    ]
    assert unnamed == []


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_prints_what_it_says(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.DocTestRunner().run(example).failed == 0
