"""Calibration: from a reference to a fitted model, and scores on data that the fit never saw.

`fit.fit` does five things, in this order.

1. **It divides the data.** A recording, or the answers of a reference model to the protocol,
   becomes training, validation and test sweeps (`references`). Only step 5 is given the test
   sweeps.
2. **It gives each model a method** (`methods.choose`). A method turns one model and the training
   sweeps into a fitted model:

   - `Searching` serves any model. Its free parameters are scaled to a unit box (`space`, with the
     ranges of `bounds`). `search` evaluates many points, descends from the best of them in one
     batch, and keeps the one that does best when it runs freely.
   - `Evolving` serves a real cell's steps. It runs CMA-ES on features of the responses, since the
     exact times of such spikes do not repeat from trial to trial.
   - `Likelihood` and `Learning` serve GIFs (`gif`), and `Shaping` the learned map (`learned_map`).
     All three make the model fire when the reference did, which leaves a smooth problem.

   A search minimises an objective (`objectives`). Spike times jump when a spike appears or
   vanishes, so the default objective of a cheap model restarts it at each of the reference's
   spikes, and measures only how early or late it fires the next. A model with real channels is
   pulled towards the recorded voltage instead. `evaluation` holds the compiled code that evaluates
   an objective at many points, on all devices.
3. **It finishes each model** (`finishing`), which gets the longest time step that keeps its
   accuracy, and its reference's mean spike for graded synapses.
4. **It chooses among several models** on the validation sweeps (`candidates`). `auto` lists the
   models to try, and tries the dearer ones only if the cheap ones fall short.
5. **It scores the chosen model** on the test sweeps, and times it beside its reference (`scoring`).
   `result` holds what comes back.

To add a method, subclass `methods.base.AbstractMethod` and name it in `methods.choose`. To add a
loss, subclass `objectives.base.AbstractObjective` and name it in `objectives.choose`.
"""
