"""Differentiable point neurons, and calibration of cheap ones against detailed or real cells."""

import lazy_loader

__version__ = "0.1.0"

# The public names are those in __init__.pyi. Each loads on first use, so that the command line
# can start before JAX does.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
