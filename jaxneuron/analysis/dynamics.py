"""Any neuron as a plain dynamical system, in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float

from ..core.component import Scalar
from ..core.currents import State, by_element
from ..core.numerics import as_floats, private_copy
from ..neurons.base import AbstractNeuron, single
from ..stepping.choose import stepper_for
from ..stimuli.base import Drive

# A variable that never moves is tied to rest at this rate per ms. Any rate would do.
_TIE = 0.01
# Newton's method from a neighbouring fixed point needs a few steps, and reaches rounding error.
_NEWTON_STEPS, _NEWTON_TOLERANCE, _CONVERGED = 20, 1e-10, 1e-6


def flattened(state: State) -> Float[Array, " n"]:
    flat, _ = ravel_pytree(state)
    return flat


class FlatSystem:
    """A cell as `field(x, current)` over a flat state; for a map, its change per ms.

    Use it inside `double_precision()`: folds cannot be located in float32.
    """

    def __init__(self, model: AbstractNeuron) -> None:
        model = single(model).without_noise()
        self.model = private_copy(model.with_currents(**dict.fromkeys(model.added_synapses)))
        self.stepper = stepper_for(model)
        state = jax.jit(lambda: self.model.initial_state(0.0))()
        self.rest, self.restore = ravel_pytree(state)
        self.names = list(by_element(jax.device_get(state)))
        self.v = self.names.index("v")
        slopes = jax.jit(jax.jacfwd(self._change))(self.rest, 0.0)
        self.is_constant = ~np.asarray(slopes).any(axis=1) & (np.arange(len(self.names)) != self.v)

    def field(self, x: Float[Array, " n"], current: Scalar) -> Float[Array, " n"]:
        # A variable that never moves would make every Jacobian singular, so it is tied to rest.
        return jnp.where(self.is_constant, _TIE * (self.rest - x), self._change(x, current))

    def _change(self, x: Float[Array, " n"], current: Scalar) -> Float[Array, " n"]:
        return flattened(self.stepper.rate_of_change(self.model, self.restore(x), Drive(current)))

    def voltage(self, x: Float[Array, " n"]) -> Scalar:
        return self.model.voltage(self.restore(x))

    def fixed_point_at(
        self, v: Scalar, guess: Array, current: Scalar
    ) -> tuple[Array, Array, Array]:
        """Return the fixed point whose voltage variable is `v`: its state, current and success.

        Walking along the voltage turns a fold into an ordinary point.
        """

        def residual(unknown: Array, _: None) -> Array:
            return self.field(unknown.at[self.v].set(v), unknown[self.v])

        start = guess.at[self.v].set(current)
        solver = optimistix.Newton(rtol=_NEWTON_TOLERANCE, atol=_NEWTON_TOLERANCE)
        found = optimistix.root_find(
            residual, solver, start, max_steps=_NEWTON_STEPS, throw=False
        ).value
        converged = jnp.max(jnp.abs(residual(found, None))) < _CONVERGED
        return as_floats(found.at[self.v].set(v)), found[self.v], converged

    def growth_rates(self, jacobian: Float[np.ndarray, "n n"]) -> Complex[np.ndarray, " n"]:
        """Eigenvalues, whose real parts are growth rates per ms for flows and maps alike."""
        return self.stepper.growth_rates(self.model, np.linalg.eigvals(jacobian).astype(complex))
