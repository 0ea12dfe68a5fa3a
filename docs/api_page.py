"""A Griffe extension that tells the API page what cannot be read from the source alone.

The package's `__all__` is made as it is imported, and Equinox writes each class's `__init__`.
"""

import importlib
import inspect

import griffe

MODULES = (
    "jaxneuron",
    *(f"jaxneuron.{x}" for x in ("calibrate", "channels", "synapses", "analysis", "network")),
)


def as_code(default):
    """A signature is only wrapped if it is valid Python, which `<factory>` is not."""
    return "..." if "<" in repr(default) else repr(default)


def constructor(cls):
    parameters = [
        griffe.Parameter(
            name,
            kind=griffe.ParameterKind[parameter.kind.name.lower()],
            default=None if parameter.default is parameter.empty else as_code(parameter.default),
        )
        for name, parameter in inspect.signature(cls).parameters.items()
        if not name.startswith("_")
    ]
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


class AsImported(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for path in MODULES:
            imported, read = importlib.import_module(path), pkg.modules_collection[path]
            read.exports = list(imported.__all__)
            for name in imported.__all__:
                value = getattr(imported, name)
                if inspect.isclass(value) and not issubclass(value, Exception):
                    read[name].final_target.set_member("__init__", constructor(value))
