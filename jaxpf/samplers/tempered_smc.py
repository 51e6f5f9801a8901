"""Tempering, and iterated batch importance sampling (IBIS), which tempers by adding data.

Each step resamples the swarm, moves it by MCMC, and weights it towards the next target. The product
of the mean weights estimates the evidence: without bias if the schedule and the kernel are fixed
(Del Moral, Doucet and Jasra 2006), and consistently if they adapt.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf.base.checks import require_count, require_share
from jaxpf.base.records import PyTree, is_traced
from jaxpf.engine.settings import make_settings
from jaxpf.samplers.driver import sample
from jaxpf.samplers.geometric_path import GeometricPath
from jaxpf.samplers.moves import MoveChoice, make_mover
from jaxpf.samplers.results import SamplerResult
from jaxpf.samplers.space import Constraints, make_prior
from jaxpf.series.series import as_series


def tempering(
    key: Array,
    sample_prior: Callable[[Array], PyTree],
    log_prior: Callable[[PyTree], Array],
    log_likelihood: Callable[[PyTree], Array],
    num_particles: int,
    *,
    constraints: Constraints = None,
    ess_threshold: float = 0.5,
    temperatures: ArrayLike | None = None,
    final_temperature: float = 1.0,
    move: MoveChoice = "random_walk",
    num_moves: int | None = None,
    step_size: float | None = None,
    waste_free: bool = False,
    num_chains: int | None = None,
    max_steps: int = 1_000,
) -> SamplerResult:
    """Sample a posterior and estimate its evidence, by raising the likelihood to a power from 0 to 1.

    The target at temperature ``b`` is ``prior(x) likelihood(x)**b``. To go from ``b`` to ``c``, the swarm
    is resampled, moved by MCMC, and weighted by ``likelihood(x)**(c - b)``. The product of the mean
    weights estimates the evidence, the integral of ``prior(x) likelihood(x)``.

    Args:
        key: A JAX random key.
        sample_prior: ``(key) -> params``, any pytree.
        log_prior: ``(params) -> scalar``, its log density up to a constant.
        log_likelihood: ``(params) -> scalar``. It may be ``-inf``.
        num_particles: The size of the swarm.
        constraints: As in `Model`; or one constraint, for parameters without names.
        ess_threshold: Each temperature leaves this share of the particles as the effective sample size.
        temperatures: A rising schedule to follow instead. It must pass through 1.
        final_temperature: Above 1, the swarm anneals onto the likelihood's maximum: see ``best``.
        move: ``"random_walk"``, ``"mala"`` or ``"hmc"``, scaled to the swarm; or a kernel
            ``(key, params, log_target, swarm_variance) -> params`` that leaves ``log_target`` invariant.
        num_moves: MCMC steps at each temperature. By default, until particles forget their starts.
        step_size: A fixed size for every coordinate of the unconstrained scale, in place of tuning.
        waste_free: Whether to run a few long chains and keep all their states (Dau and Chopin 2022).
            It is usually more accurate for its cost, and gives ``log_evidence_error``.
        num_chains: How many of those: by default up to 50. It must divide ``num_particles``.
        max_steps: The most temperatures.

    Returns:
        A `SamplerResult`, whose ``history`` has a row for each temperature.

    References:
        Del Moral, Doucet and Jasra (2006). Sequential Monte Carlo samplers. Journal of the Royal
        Statistical Society B 68(3).

        Dau and Chopin (2022). Waste-free sequential Monte Carlo. Journal of the Royal Statistical
        Society B 84(1).

    A standard normal prior, and an observation of 2 with unit noise, give a posterior mean of 1:

    >>> import jax, jaxpf as pf
    >>> from jax.scipy.stats import norm
    >>> functions = jax.random.normal, norm.logpdf, lambda mean: norm.logpdf(2.0, mean)
    >>> round(float(pf.samplers.tempering(jax.random.key(0), *functions, 10_000).mean), 1)
    1.0
    """
    prior = make_prior(sample_prior, log_prior, constraints, log_likelihood=log_likelihood)
    settings = make_settings(num_particles)
    mover = make_mover(settings.num_particles, move, num_moves, step_size, waste_free, num_chains)
    if not (is_traced(final_temperature) or 1 <= final_temperature < math.inf):
        raise ValueError(f"`final_temperature` must be finite and at least 1, not {final_temperature}.")
    schedule = None
    if temperatures is not None:
        if is_traced(final_temperature) or final_temperature != 1:
            raise ValueError("`temperatures` ends at the final temperature: leave out `final_temperature`.")
        schedule = _as_schedule(temperatures)
    final = jnp.asarray(final_temperature if schedule is None else schedule[-1], float)
    max_steps = require_count(max_steps, "max_steps") if schedule is None else len(schedule)
    share = require_share(ess_threshold, "ess_threshold")
    path = GeometricPath(prior, mover, None, schedule, final, share, log_likelihood)
    return sample(key, path, settings, max_steps, max_steps)


def ibis(
    key: Array,
    sample_prior: Callable[[Array], PyTree],
    log_prior: Callable[[PyTree], Array],
    log_likelihood: Callable[[PyTree, PyTree], Array],
    data: PyTree,
    num_particles: int,
    *,
    constraints: Constraints = None,
    ess_threshold: float = 0.5,
    move: MoveChoice = "random_walk",
    num_moves: int | None = None,
    step_size: float | None = None,
    waste_free: bool = False,
    num_chains: int | None = None,
    max_steps: int = 1_000,
) -> SamplerResult:
    """Sample the posterior and estimate the evidence after each observation, by IBIS.

    In iterated batch importance sampling, target ``t`` is ``prior(x) p(y_1 | x) ... p(y_t | x)``. Each
    observation multiplies the weights by its likelihood. When they grow uneven, the swarm is resampled
    and moved by MCMC on all the data so far. An observation too sharp to take at once is tempered in.
    The arguments not listed here are as in `tempering`.

    Args:
        log_likelihood: ``(params, y) -> scalar``, for one row of ``data`` given the earlier ones.
        data: An array or a pytree of them, the observation being the first axis. A row of NaN is missing.
        ess_threshold: The share of the particles below which the effective sample size may not fall.
        max_steps: The most steps beyond one for each observation.

    Returns:
        A `SamplerResult` for all the data. Its ``history`` has the ``mean``, ``variance`` and
        ``log_evidence`` after each observation.

    References:
        Chopin (2002). A sequential particle filter method for static models. Biometrika 89(3).

    >>> import jax, jaxpf as pf
    >>> from jax.scipy.stats import norm
    >>> functions = jax.random.normal, norm.logpdf, lambda mean, y: norm.logpdf(y, mean)
    >>> result = pf.samplers.ibis(jax.random.key(0), *functions, [2.0, -2.0], 10_000)
    >>> round(float(result.history.mean[0]), 1)
    1.0
    """
    prior = make_prior(sample_prior, log_prior, constraints, log_likelihood=log_likelihood)
    settings = make_settings(num_particles)
    series = as_series(data)
    mover = make_mover(settings.num_particles, move, num_moves, step_size, waste_free, num_chains)
    share = require_share(ess_threshold, "ess_threshold")
    path = GeometricPath(prior, mover, series.values, None, 1.0, share, log_likelihood)
    return sample(key, path, settings, len(series) + require_count(max_steps, "max_steps"), len(series))


def _as_schedule(temperatures: ArrayLike) -> np.ndarray:
    if is_traced(temperatures):
        raise TypeError("`temperatures` must be known before the run: build them with NumPy.")
    schedule = np.atleast_1d(np.asarray(temperatures, jax.dtypes.canonicalize_dtype(float)))
    schedule = np.where(np.abs(schedule - 1) < 1e-6, 1, schedule)
    if schedule.ndim == 1 and schedule.size and schedule[0] == 0:
        schedule = schedule[1:]
    if schedule.ndim != 1 or not (np.diff(schedule, prepend=0) > 0).all() or 1 not in schedule:
        raise ValueError(f"`temperatures` must rise from 0 and pass through 1, unlike {temperatures!r}.")
    return schedule
