"""What the gradient search climbs: the log-likelihood and its score, drawn afresh at each call.

A long step on a log or logit scale soon overflows, or lands where the likelihood is flat. So
the search limits its steps and its axes along those *bounded* coordinates.
"""

import contextlib
import itertools
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from jaxpf.base.compiling import tuned_jit
from jaxpf.engine.keys import Purpose, Seed, seed_for
from jaxpf.inference.target import Target

LONGEST_BOUNDED_STEP = 1.0
LONGEST_BOUNDED_AXIS = 10.0
# The most that one adaptation may lengthen an axis.
MOST_STRETCH = 4.0
# Forward mode stores nothing, and is the faster up to about this many parameters.
_MOST_FORWARD_PARAMETERS = 4


class Effort(NamedTuple):
    """The options of `mle` that belong to the local searches."""

    max_iterations: int
    tolerance: float
    replicates: int
    optimizer: optax.GradientTransformation | None
    budget: float
    is_free: bool
    """Whether the search may choose the particles."""


class Evaluation(NamedTuple):
    """One filter's estimates at a point."""

    point: np.ndarray
    value: float
    score: np.ndarray

    @property
    def finite(self) -> bool:
        """Whether the value and the score can be used."""
        return bool(np.isfinite(self.value) and np.isfinite(self.score).all())


class Scores:
    """Runs filters for an optimiser, numbering them so that each has its own randomness."""

    def __init__(self, root: Seed, target: Target, bar: tqdm) -> None:
        self.target = target
        self.seeds = (seed_for(root, Purpose.REPLICATE, number) for number in itertools.count())
        self._bar = bar
        self._forward = len(target.transform.labels) <= _MOST_FORWARD_PARAMETERS

    def __call__(self, point: np.ndarray, seed: Seed | None = None) -> Evaluation:
        """The value and the score at a point, with new randomness unless a seed is given."""
        seed = seed or next(self.seeds)
        try:
            value, score = jax.device_get(_value_and_score(seed, self.target, point, forward=self._forward))
        except TypeError:
            if not self._forward:
                raise
            # A function with a custom_vjp has no forward derivative.
            self._forward = False
            return self(point, seed)
        if np.isfinite(value) and not np.isfinite(score).all() and not self._forward:
            # Reverse mode multiplies a dead particle's NaN by zero; forward mode drops it.
            with contextlib.suppress(TypeError):
                score = _value_and_score(seed, self.target, point, forward=True)[1]
        self.report(value)
        return Evaluation(point, float(value), np.asarray(score, np.float64))

    def report(self, value: float) -> None:
        """Advance the progress bar."""
        self._bar.set_postfix_str(f"log-likelihood {value:.2f}", refresh=False)
        self._bar.update()

    def shrinkage(self, axes: np.ndarray, longest: float = LONGEST_BOUNDED_STEP) -> np.ndarray:
        """For each column, the factor that keeps it this short on every log or logit scale."""
        return longest / np.abs(axes[self.target.transform.bounded]).max(axis=0, initial=longest)


@tuned_jit("forward")
def _value_and_score(
    seed: Seed, target: Target, point: Array | np.ndarray, *, forward: bool
) -> tuple[Array, Array]:
    def value_twice(point: Array) -> tuple[Array, Array]:
        value = target.log_likelihood(seed, point)
        return value, value

    score, value = (jax.jacfwd if forward else jax.grad)(value_twice, has_aux=True)(point)
    return value, score
