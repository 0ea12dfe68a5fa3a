"""`jaxneuron export`."""

from argparse import Namespace

from ..io.export import export
from .opening import open_model
from .output import Output


def run(options: Namespace) -> Output:
    export(open_model(options.model, options), options.format, options.out)
    return {"format": options.format, "file": options.out}, f"Wrote {options.out}"
