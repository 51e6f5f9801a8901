"""RODAS, the fourth-order Rosenbrock method of Hairer and Wanner (1996), as a solver for Diffrax.

Diffrax's own implicit solvers iterate to a tolerance on the slopes, which rounding keeps out of reach in
float32 once a fast flow is in balance. A Rosenbrock step only solves linear systems.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.linear_algebra import gauss_jordan

_GAMMA = 0.25
# For each stage, the weights of the earlier ones in its point, and in its right-hand side.
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_STAGES = (
    ((), ()),
    ((1.544,), (-5.6688,)),
    ((0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (_LAST, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616)),
    (
        (*_LAST, 1.0),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)


class Rodas(diffrax.AbstractAdaptiveSolver):
    """For a state that is a vector. The methods are those of Diffrax's protocol."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        def change(point: Array) -> Array:
            """The time is the last entry."""
            return (t1 - t0) * jnp.append(terms.vf(point[-1], point[:-1], args), 1.0)

        start, stages = jnp.append(y0, t0), list[Array]()
        identity = jnp.eye(len(start))
        # What leaves a compartment enters at most one other, so the matrix is diagonally dominant.
        inverse = gauss_jordan(identity / _GAMMA - jax.jacfwd(change)(start), identity)
        for weights in _STAGES:
            move, known = (sum(w * stage for w, stage in zip(own, stages, strict=True)) for own in weights)
            stages.append(jnp.sum(inverse * (change(start + move) + known)[None], axis=1))
        y1, error = (start + (move + stages[-1]))[:-1], stages[-1][:-1]
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
