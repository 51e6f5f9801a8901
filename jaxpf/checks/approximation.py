"""Whether an approximate filter's likelihood is that of the model.

Importance sampling from the filter's own law of the state needs no Gaussian shape and no independent blocks.
Where its weights are even enough to be trusted, it shows how far off the approximation is.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.compiling import full_precision, model_jit
from jaxpf.base.records import PyTree, choose, is_traced, rows
from jaxpf.checks.failures import where
from jaxpf.checks.findings import Case, Finding
from jaxpf.statespace.dynamics import reset_accumulators
from jaxpf.statespace.gaussian import GaussianState
from jaxpf.statespace.model import Context
from jaxpf.statespace.timeline import over_interval
from jaxpf.tracing.keys import root_seed

# The error in the log-likelihood that is worth a warning: of one observation, and of the average one.
_TOLERANCE = 0.5
_AVERAGE_TOLERANCE = 0.1
_STANDARD_ERRORS = 4.5
_MIN_ESS = 50
# An unbiased estimate is e^15 times too high with probability below e^-15, whatever its weights.
_CONCLUSIVE = 15
_DRAWS = 2048
# A bad prediction of a hidden entry shows only later, so the draws go on for a few observations.
_WINDOW = 3
_TESTED = 6


class Reference(NamedTuple):
    """Importance sampling's estimate of an observation's log-likelihood, and its effective sample size."""

    log_likelihood: Array
    ess: Array

    @staticmethod
    def of(log_weights: Array) -> "Reference":
        """The estimate from the log densities of equally weighted states, along the last axis."""
        largest = lax.stop_gradient(log_weights).max(axis=-1, keepdims=True)
        weights = jnp.exp(lax.stop_gradient(log_weights) - jnp.where(jnp.isfinite(largest), largest, 0))
        ess = weights.sum(axis=-1) ** 2 / jnp.maximum((weights**2).sum(axis=-1), 1)
        return Reference(largest[..., 0] + jnp.log(weights.mean(axis=-1)), ess)


def approximation_findings(
    case: Case, steps: np.ndarray, terms: Any, reference: Reference, causes: str
) -> Iterator[Finding]:
    """Whether the conditional log-likelihoods at some steps are beyond the reference's error."""
    terms, estimates, ess = (np.asarray(each, float) for each in (terms, *reference))
    with np.errstate(invalid="ignore"):
        errors = estimates - terms
    # A missing observation gives exactly zero, as does a `log_observation` that only holds the place.
    is_tested = np.isfinite(errors) & (estimates != 0) & ((ess >= _MIN_ESS) | (errors > _CONCLUSIVE))
    if not is_tested.any():
        return
    errors, variances = errors[is_tested], 1 / ess[is_tested]
    excess = np.abs(errors) - _STANDARD_ERRORS * np.sqrt(variances)
    average = (abs(errors.sum()) - _STANDARD_ERRORS * np.sqrt(variances.sum())) / len(errors)
    if excess.max() > _TOLERANCE or (len(errors) > _TESTED and average > _AVERAGE_TOLERANCE):
        worst = np.flatnonzero(is_tested)[excess.argmax()]
        message = (
            f"The filter's approximation does not suit this model. It gives a log-likelihood of "
            f"{terms[worst]:.2f} {where(case, int(steps[worst]), with_observation=True)}, where the model's "
            f"own draws give {estimates[worst]:.2f}. {causes} pf.particle_filter makes no such approximation."
        )
        yield Finding("approximation", "problem", message)


def gaussian_law_findings(case: Case, result: Any) -> Iterator[Finding]:
    """`approximation_findings` for a `KalmanResult`, at its most surprising observations and a few others."""
    if is_traced((case, result)):
        return
    result = jax.device_get(result)
    terms = result.conditional_log_likelihoods
    surprises = np.resize(np.argsort(terms)[:_TESTED], (_TESTED, 1)) - np.arange(_WINDOW)
    starts = np.append(surprises.clip(0), np.linspace(0, len(terms) - 1, _TESTED).astype(int))
    steps = starts[:, None] + np.arange(_WINDOW)
    laws = rows(GaussianState(result.mean, result.covariance), starts - 1)
    # As long as a panel's padded timeline, so that its units share a program.
    padded = np.arange(len(case.timeline.num_steps)).clip(max=len(terms) - 1)
    whole = case._replace(values=rows(jax.device_get(case.values), padded))
    draws = _windows(whole, steps.clip(max=len(terms) - 1), laws)
    totals, ess = (np.asarray(each, float) for each in draws)
    # A later term is the difference of two totals, so it needs the earlier one to be sound.
    is_usable = (steps < len(terms)) & (np.insert(ess[:, :-1], 0, _DRAWS, axis=1) >= _MIN_ESS)
    with np.errstate(invalid="ignore"):
        estimates = np.diff(totals, axis=1, prepend=0)
    causes = (
        "A state may be wrapped: leave an angle unwrapped, and wrap its difference from the data, with "
        "`residual`. Or the law of the state has several modes or is skewed, noise multiplies the state, or "
        "`log_observation` does not describe `sample_observation`."
    )
    reference: Any = Reference(*(each[is_usable] for each in (estimates, ess)))
    yield from approximation_findings(case, steps[is_usable], terms[steps[is_usable]], reference, causes)


@model_jit()
@full_precision
def _windows(case: Case, steps: Array, laws: GaussianState) -> Reference:
    """The estimates for each row of steps so far, from a Gaussian law of the state before the first."""
    model, params, timeline, _ = case = case.silenced()

    def window(own: PyTree) -> Reference:
        key, steps, law = own

        def observe(states: PyTree, index: Array) -> tuple[PyTree, Array]:
            def take_step(step: Array, ctx: Context, states: PyTree) -> PyTree:
                keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(move_key, index), step), _DRAWS)
                return jax.vmap(lambda key, x: model.transition(key, x, params, ctx))(keys, states)

            states = over_interval(timeline, index, take_step, reset_accumulators(timeline, index, states))
            return states, jax.vmap(case.density_at(index, states))(states)

        start_key, move_key = jax.random.split(key)
        keys = jax.random.split(start_key, _DRAWS)
        initial = jax.vmap(lambda key: model.initial(key, params, timeline.start))(keys)
        first = choose(steps[0] == 0, initial, law.draw(root_seed(start_key), _DRAWS))
        densities = lax.scan(observe, first, steps)[1]
        # A Gaussian's tail may leave the model's range.
        return Reference.of(jnp.where(jnp.isnan(densities), -jnp.inf, densities).cumsum(axis=0))

    return lax.map(window, (jax.random.split(jax.random.key(0), len(steps)), steps, laws))
