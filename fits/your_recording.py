"""A template: fit several cheap models to your recordings and keep the best.

python fits/your_recording.py FILE...
"""

import sys

import jaxneuron as jn

# If the notes show a wrong guess, pass voltage_channel=, current_channel=, units= or steps=.
recording = jn.read(sys.argv[1:], junction_potential=0.0)
print(recording, *recording.notes, sep="\n")

candidates = {name: jn.model(name) for name in ("izhikevich", "adex", "mat")}
# Real cells jitter by a few milliseconds from trial to trial, hence the wider window.
result = jn.fit(candidates, to=recording, window=4.0)
print(result)
result.save("out")
