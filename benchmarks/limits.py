"""How far three large networks are from the least that their arithmetic and their memory allow.

python benchmarks/limits.py [lattice] [microcircuit] [dendritic]

The arithmetic is bare steps of the same cells and synapses, in blocks that stay in the cache, and
one random number for each Poisson input. The traffic is the time to read and write, once in each
step, as many bytes as the step must: the state, a slot of input, and the synapses that spikes use.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from networks import dendritic, lattice, timed
from results import save
from scaling import arithmetic_alone, seconds

import jaxneuron as jn
from gallery import SCRIPTS
from jaxneuron.core.random import uniform

# The bare steps are timed for so many cells, on both cores.
SAMPLE = 8192


def microcircuit():
    network = __import__(SCRIPTS["microcircuit"]).build()
    # The equal synapses of each of its cells share one state.
    model = network.populations["L23E"].model
    one = dict.fromkeys([*model.currents][1:])
    return network, dict.fromkeys(network.populations, model.with_currents(**one))


def with_models(network):
    return network, {name: own.model for name, own in network.populations.items()}


def per_draw(steps=2000):
    def draws(keys):
        each = jax.vmap(uniform, (1, None, None))
        return jax.lax.fori_loop(
            0, steps, lambda k, x: x + each(keys, 1, k), jnp.zeros(SAMPLE // 2)
        )

    keys = np.arange(2 * SAMPLE, dtype=np.uint32).reshape(2, 2, -1)
    return seconds(jax.pmap(draws), keys) / steps / SAMPLE


def arithmetic(network, models, dt):
    total = 0.0
    for name, model in models.items():
        population = network.populations[name]
        first = model.with_parameters(
            {n: x[0] for n, x in model.parameters().items() if np.shape(x) == (population.size,)}
        )
        draws = sum(isinstance(term, jn.network.PoissonInput) for term in population.terms)
        bare = arithmetic_alone(first, 0.0, SAMPLE, 1000.0, dt) / SAMPLE
        total += population.size * (bare + (draws and draws * per_draw() * 1000 / dt))
    return total


def traffic(network, activity):
    """Return the seconds for a simulated second. A byte that is only read counts as half."""
    end, steps = activity.end, 1000 / activity.end.dt
    changed = sum(x.nbytes for x in jax.tree.leaves(end.cells))
    changed += sum(x[0].nbytes for x in end.in_flight.values())
    for _, wiring in network.wirings:
        rate = activity.spikes[wiring.source.population].mean_rate()
        # A synapse is about four bytes to read, and four to change in the ring.
        changed += 6 * wiring.count * rate / steps
    passes = max(10, int(2e9 / changed))
    arrays = [jnp.ones((2, int(changed / 4 / 2 / 8))) for _ in range(8)]

    def swept(arrays):
        return jax.lax.fori_loop(0, passes, lambda _, own: [0.9 * x + 1 for x in own], arrays)

    swept = jax.pmap(swept)
    return seconds(swept, swept(arrays)) / passes * steps


CASES = {
    "lattice": ("A lattice of Rulkov cells", lambda: with_models(lattice(1000))),
    "microcircuit": ("The microcircuit, a tenth", microcircuit),
    "dendritic": ("Dendritic cells", lambda: with_models(dendritic(100_000))),
}

for case in sys.argv[1:] or CASES:
    title, build = CASES[case]
    network, models = build()
    activity, run = timed(network, 2000.0)
    cells, run = sum(network.sizes.values()), run / 2
    least = {
        "arithmetic": arithmetic(network, models, activity.end.dt),
        "traffic": traffic(network, activity),
    }
    times = {name: run / own for name, own in least.items()}
    save(
        "limits",
        title,
        cells=cells,
        run=run,
        cost=1e6 * run / cells,
        **times,
        both=run / sum(least.values()),
    )
