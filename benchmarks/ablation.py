"""What each stage and special case of a fit adds, on draws of noise that nothing else uses."""

import contextlib
import dataclasses
import statistics
import time
from unittest import mock

import numpy as np
from fresh_noise import recorded
from results import save

import jaxneuron as jn
from jaxneuron.calibrate import search
from jaxneuron.calibrate.gif import designs
from jaxneuron.calibrate.methods import base, choose, searching, shaping
from jaxneuron.calibrate.objectives import anchored
from jaxneuron.scoring.accuracy import Accuracy
from jaxneuron.stepping.choose import own_step

patch, ranges = mock.patch.object, searching.Searching._ranges


def effort(**changes):
    return patch(searching, "widened", lambda own, *_: dataclasses.replace(own, **changes))


VARIANTS = {
    "all": contextlib.nullcontext(),
    "no renew": patch(search.Search, "_renew", lambda _: None),
    "no polish": effort(polish=0),
    "no descent": effort(rounds=1, steps=1),
    "no explore": patch(search.Search, "explore", lambda _: []),
    "no wilson starts": patch(searching, "wilson_starts", lambda *_: []),
    "no widen": patch(searching.Searching, "_ranges", lambda *given: (ranges(*given)[1],) * 2),
    "no two periods": patch(anchored, "has_two_periods", lambda *_: False),
    "one tolerance": patch(shaping, "_TOLERANCES", (1.0, 1.0)),
    "no threshold shift": patch(shaping, "_THRESHOLD_SHIFTS", np.zeros(5)),
    "two starts": patch(shaping, "_STARTS", 2),
    "no one-step descent": patch(
        designs, "RECALLING", designs.RECALLING._replace(regression_steps=0)
    ),
}
OF_MAPS = ["one tolerance", "no threshold shift", "two starts"]
CASES = [
    ("izhikevich", "wang-buzsaki", ["no renew", "no polish", "no descent"]),
    ("rulkov", "pospischil:rs", ["no renew", "no polish", "no two periods"]),
    ("adex:extended", "hodgkin-huxley", ["no widen"]),
    ("wilson", "wang-buzsaki", ["no explore", "no wilson starts", "no renew", "no widen"]),
    ("learned-map", "hodgkin-huxley", OF_MAPS),
    ("learned-map", "pospischil:rs", OF_MAPS),
    ("gif:learned", "wang-buzsaki", ["no one-step descent"]),
]


def measure(name, cell, seed):
    training = list(recorded(cell, 2000.0, 5000 + 10 * seed))
    test = list(recorded(cell, 5000.0, 6000 + 10 * seed))
    settings, began = base.Settings(2.0, seed, None, None, None, [], [], {}), time.perf_counter()
    method = choose.method_for(jn.model(name), settings, training)
    model = method.fit(training, [], lambda *_: None).model
    seconds = time.perf_counter() - began
    return Accuracy.at_step(model, test, own_step(model), 2.0).coincidence, seconds


for name, cell, variants in CASES:
    for variant in ["all", *variants]:
        with VARIANTS[variant]:
            runs = [measure(name, cell, seed) for seed in range(3)]
        score, seconds = map(statistics.median, zip(*runs, strict=True))
        save("ablation", f"{name} to {cell}, {variant}", coincidence=score, seconds=seconds)
