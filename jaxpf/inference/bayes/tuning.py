"""Choosing the number of particles for particle MCMC."""

import bisect
import math
from typing import Unpack

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.checks import require_concrete, require_count
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.filters.batches import over_batch
from jaxpf.filters.checking import after_filter, explain_invalid
from jaxpf.filters.costs import settled
from jaxpf.filters.options import FilterOptions, as_filter, require_unbiased
from jaxpf.filters.problem import Problem, make_problem
from jaxpf.inference.filter_choice import growth_for, replicates
from jaxpf.statespace.model import Model
from jaxpf.tracing.keys import Purpose, as_key, child_seed, root_seed, seed_for

_RUNS = 100
_MAX_ROUNDS = 12
_MAX_GROWTH = 10
# Within this factor of the aim, the variance is taken to fall as 1 / particles.
_NEAR = 1.6
_MIN_PARTICLES = 2


def tune_num_particles(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int = 100,
    *,
    variance: float = 1.0,
    max_particles: int = 100_000,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> int:
    """The number of particles at which the log-likelihood at ``params`` has about this variance.

    A pseudo-marginal chain sticks if its log-likelihood is noisy, and wastes time if it is precise.
    A variance near 1 gives the most for the time. Each try measures the variance v of 100 filters
    of N particles, and goes on to N v / ``variance``, since v falls as 1 / N. A quasi-random filter's
    falls faster, so its tries take shorter steps.

    Args:
        key, model, data: As in `particle_filter`.
        params: Parameters near the posterior's centre.
        num_particles: The first number to try.
        variance: The variance to aim for.
        max_particles: The most to try. It raises a `ValueError` if those are too few.
        mesh: Devices to share out the 100 filters.
        **options: A `Filter` as ``filter``, or any of its fields. The count is for that filter.

    Returns:
        A ``num_particles`` for `pmmh` or `smc2` with the same filter.

    References:
        Doucet, Pitt, Deligiannidis and Kohn (2015), Efficient implementation of Markov chain Monte
        Carlo when using an unbiased likelihood estimator, Biometrika 102.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> ys = pf.simulate(key, model, {"phi": 0.6}, 100).observations
    >>> 50 < pf.tune_num_particles(key, model, {"phi": 0.6}, ys) < 300
    True
    """
    root = root_seed(as_key(key))
    limit = require_count(max_particles, "max_particles")
    if not 0 < variance < math.inf:
        raise ValueError(f"`variance` must be a positive number, not {variance}.")
    count = min(require_count(num_particles, "num_particles"), limit)
    filter = as_filter(tune_num_particles, options)
    require_unbiased(filter, "A pseudo-marginal chain")
    for attempt in range(_MAX_ROUNDS):
        problem = make_problem(model, data, count, filter).batched(mesh)
        seed = seed_for(root, Purpose.REPLICATE, attempt)
        require_concrete("tune_num_particles", root, problem, params)
        whole = problem.complete(params)
        problem = settled(problem, whole)
        runs = np.arange(_RUNS)
        values = over_batch(replicates, (seed, problem, whole), runs, problem, whole).reshape(_RUNS, -1)
        values = values.sum(axis=1, dtype=float)
        if np.isnan(values).any():
            failed = child_seed(seed, np.isnan(values).argmax())
            raise ModelError(explain_invalid(failed, problem, whole))
        measured = values.var(ddof=1) if np.isfinite(values).all() else math.inf
        ratio = measured / variance
        growth = growth_for(ratio, problem.settings.quasi_random)
        growth = np.clip(growth, 1 / _MAX_GROWTH, _MAX_GROWTH)
        wanted = int(np.clip(round(count * growth), _MIN_PARTICLES, limit))
        if problem.settings.quasi_random and wanted < count:
            wanted = _min_quasi_random(problem, whole, wanted)
        if ratio > _NEAR and count == limit:
            found = f"{measured:.3g}" if measured < math.inf else "infinite, as some likelihoods are zero,"
            raise ValueError(
                f"The log-likelihood's variance is {found} at {limit:,} particles. Try better parameters or "
                "a better proposal, or raise `max_particles`."
            )
        if 1 / _NEAR <= ratio <= _NEAR or wanted == count:
            break
        count = wanted
    after_filter(problem, whole)
    return wanted


def _min_quasi_random(problem: Problem, params: PyTree, lowest: int) -> int:
    """The smallest count, from ``lowest`` up, for which ``"auto"`` chooses the quasi-random filter.

    With fewer particles it would turn plain, and be far noisier than the filter that was measured.
    """

    def is_quasi_random(count: int) -> bool:
        return settled(problem.resized(count).as_asked, params).settings.quasi_random

    return bisect.bisect_left(range(problem.settings.num_particles), True, lowest, key=is_quasi_random)
