"""`jaxneuron models`."""

from argparse import Namespace

from ..neurons.catalogue import models
from .output import Output, table


def run(options: Namespace) -> Output:
    listing = table(list(models().items()))
    return {"models": models()}, f"{listing}\n\nA name without a preset means the first one listed."
