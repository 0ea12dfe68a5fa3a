"""Any neuron as a plain dynamical system, in float64."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.numerics import as_floats, private_copy
from ..neurons.base import AbstractMapNeuron, AbstractNeuron
from ..stimuli.base import Drive
from .excitability import single


class System:
    """`field(x, current)` over a flat state; for a map, the change per ms of one iteration.

    Use it inside `jax.enable_x64()`: folds cannot be located in float32.
    """

    def __init__(self, model: AbstractNeuron) -> None:
        self.model: Any = private_copy(single(model).with_currents(**dict.fromkeys(model.synapses)))
        self.is_map = isinstance(model, AbstractMapNeuron)
        state = jax.jit(lambda: self.model.initial_state(0.0))()
        self.rest, self.restore = ravel_pytree(state)
        paths = [path for path, _ in jax.tree.flatten_with_path(state)[0]]
        self.names = [".".join(str(key.key) for key in path) for path in paths]
        self.v = self.names.index("v")
        slopes = jax.jit(jax.jacfwd(self._change))(self.rest, 0.0)
        self.is_constant = ~np.asarray(slopes).any(axis=1) & (np.arange(len(paths)) != self.v)

    def field(self, x: Float[Array, " n"], current: Scalar) -> Float[Array, " n"]:
        # A variable that never moves would make every Jacobian singular, so it is tied to rest.
        return jnp.where(self.is_constant, 0.01 * (self.rest - x), self._change(x, current))

    def _change(self, x: Float[Array, " n"], current: Scalar) -> Float[Array, " n"]:
        state = self.restore(x)
        if not self.is_map:
            return ravel_pytree(self.model.derivative(state, Drive(current)))[0]
        after = ravel_pytree(self.model.iterate(state, Drive(current))[0])[0]
        return (after - x) / self.model.period

    def voltage(self, x: Float[Array, " n"]) -> Scalar:
        return self.model.voltage(self.restore(x))

    def fixed_point_at(
        self, v: Scalar, guess: Array, current: Scalar
    ) -> tuple[Array, Array, Array]:
        """The fixed point whose voltage variable is `v`: its state, current and success.

        Walking along the voltage turns a fold into an ordinary point.
        """

        def residual(unknown: Array, _: Any) -> Array:
            return self.field(unknown.at[self.v].set(v), unknown[self.v])

        start = guess.at[self.v].set(current)
        solver = optimistix.Newton(rtol=1e-10, atol=1e-10)
        found = optimistix.root_find(residual, solver, start, max_steps=20, throw=False).value
        converged = jnp.max(jnp.abs(residual(found, None))) < 1e-6
        return as_floats(found.at[self.v].set(v)), found[self.v], converged

    def growth_rates(self, jacobians: np.ndarray) -> np.ndarray:
        """Eigenvalues, whose real parts are growth rates per ms for flows and maps alike."""
        values = np.linalg.eigvals(jacobians).astype(complex)
        if not self.is_map:
            return values
        period = float(self.model.period)
        return np.log(1 + values * period + 1e-300) / period
