"""The log-likelihood and its score on the unconstrained scale, drawn afresh at each call."""

import contextlib
import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpf.engine.keys import Purpose, Seed, seed_for
from jaxpf.inference.target import Target

# Forward mode stores nothing, and is the faster up to about this many parameters.
_MOST_FORWARD_PARAMETERS = 4


class Evaluation(NamedTuple):
    """One filter's estimates at a point."""

    point: np.ndarray
    value: float
    score: np.ndarray

    @property
    def finite(self) -> bool:
        """Whether the value and the score can be used."""
        return bool(np.isfinite(self.value) and np.isfinite(self.score).all())


class Objective:
    """Runs filters for an optimiser, numbering them so that each has its own randomness."""

    def __init__(self, root: Seed, target: Target, bar: Any) -> None:
        self.target, self.transform = target, target.transform
        self._root, self._bar = root, bar
        self._draws = itertools.count()
        self._forward = len(self.transform.labels) <= _MOST_FORWARD_PARAMETERS

    def next_seed(self) -> Seed:
        """Randomness that no earlier filter has used."""
        return seed_for(self._root, Purpose.REPLICATE, next(self._draws))

    def __call__(self, point: np.ndarray, seed: Seed | None = None) -> Evaluation:
        """Evaluate at a point, with new randomness unless a seed is given."""
        seed = self.next_seed() if seed is None else seed
        arguments = seed, self.target, point
        try:
            value, score = _value_and_score(*arguments, forward=self._forward)
        except TypeError:
            if not self._forward:
                raise
            # A function with a custom_vjp has no forward derivative.
            self._forward = False
            return self(point, seed)
        evaluation = Evaluation(point, float(value), np.asarray(score, np.float64))
        if np.isfinite(evaluation.value) and not evaluation.finite and not self._forward:
            # Reverse mode multiplies a dead particle's NaN by zero; forward mode drops it.
            with contextlib.suppress(TypeError):
                score = _value_and_score(*arguments, forward=True)[1]
                evaluation = evaluation._replace(score=np.asarray(score, np.float64))
        self._bar.set_postfix_str(f"log-likelihood {evaluation.value:.2f}", refresh=False)
        self._bar.update()
        return evaluation


@functools.partial(jax.jit, static_argnames="forward")
def _value_and_score(seed: Seed, target: Target, point: Array, *, forward: bool) -> tuple[Array, Array]:
    def value_twice(point: Array) -> tuple[Array, Array]:
        value = target.log_likelihood(seed, point)
        return value, value

    score, value = (jax.jacfwd if forward else jax.grad)(value_twice, has_aux=True)(point)
    return value, score
