import numpy as np
import pytest


class approx:
    """`pytest.approx` for JAX arrays too, which it cannot inspect."""

    __array_ufunc__ = None

    def __init__(self, expected, **tolerances):
        self.expected = pytest.approx(np.asarray(expected, float), **tolerances)

    def __eq__(self, actual):
        return np.asarray(actual, float) == self.expected

    def __repr__(self):
        return repr(self.expected)
