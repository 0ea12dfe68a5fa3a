"""The parts of a fit, for a method or an optimisation loop of your own.

A method is a list of stages. Each stage works on one `Search`, which holds the training data, a
`Space` that maps points to models, and the best points so far. Most stages minimise an objective.
`fit` runs a method for each model, gives each its time step, chooses among them on validation
data, and only then looks at the test data.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
