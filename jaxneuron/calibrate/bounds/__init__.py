"""Which parameters of each built-in model a fit frees, and between what bounds.

A fit asks the model's own `search_space`, so a user's override counts. That comes here by default.
"""

from . import abstract, membranes  # noqa: F401  (each registers its models)
from .base import built_in_space, later_space

__all__ = ["built_in_space", "later_space"]
