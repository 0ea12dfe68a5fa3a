import json
from pathlib import Path

import numpy as np
import pytest

TESTS = Path(__file__).parent
ROOT = TESTS.parent


class approx:
    """`pytest.approx` for JAX arrays too, which it cannot inspect."""

    __array_ufunc__ = None

    def __init__(self, expected, **tolerances):
        self.expected = pytest.approx(np.asarray(expected, float), **tolerances)

    def __eq__(self, actual):
        return np.asarray(actual, float) == self.expected

    def __repr__(self):
        return repr(self.expected)


def assert_keeps_keys(document, sample):
    """Every key of a stored sample, however deep, is still written."""
    if isinstance(sample, dict):
        assert sample.keys() <= document.keys()
        for key, part in sample.items():
            assert_keeps_keys(document[key], part)
    elif isinstance(sample, list) and sample:
        assert_keeps_keys(document[0], sample[0])


def sample(name):
    return json.loads((TESTS / "samples" / name).read_text())
