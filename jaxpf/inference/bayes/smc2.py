"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): the posterior and the evidence as the data arrive.

A swarm of parameter points is weighted, an observation at a time, by each point's own filter.
When the weights grow uneven, it is resampled and moved by pseudo-marginal Metropolis steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxpf.base.archive import FilePath
from jaxpf.base.checks import require_count
from jaxpf.base.errors import option
from jaxpf.base.nans import allowing_nan
from jaxpf.base.records import PyTree, record
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.keys import Purpose, Seed, as_key, root_seed, seed_for
from jaxpf.engine.resampling.schemes import systematic
from jaxpf.engine.settings import Settings, make_settings
from jaxpf.engine.summaries import log_mean_exp
from jaxpf.filters.batches import child_seeds
from jaxpf.filters.checking import after_filter
from jaxpf.filters.options import FilterOptions, as_filter, require_unbiased
from jaxpf.filters.problem import make_problem
from jaxpf.inference.bayes.nested import Nested, Tally
from jaxpf.inference.bayes.posterior import Posterior, Sequential, make_posterior
from jaxpf.inference.bayes.prior import Prior, make_prior
from jaxpf.inference.bayes.prior_draws import draw_from_prior
from jaxpf.inference.checkpoints import Invocation, settled_for
from jaxpf.inference.long_run import Monitor, run_long, warn_interrupted
from jaxpf.inference.target import make_target
from jaxpf.series.series import as_series
from jaxpf.statespace.model import Model

_LEAST_ACCEPTANCE = 0.05
_LEAST_ESS = 10


def smc2(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    log_prior: Callable[[PyTree], Array],
    sample_prior: Callable[[Array], PyTree] | None = None,
    free: Sequence[str] | None = None,
    num_samples: int = 1000,
    num_chains: int = 4,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> Posterior:
    """Sample the posterior, and estimate the evidence, after each observation.

    This is SMC². Each point theta of a swarm has a filter of its own, and is weighted at time t by
    that filter's estimate of p(y_t | y_1, ..., y_t-1, theta). The product over t of the weighted
    means of those estimates the evidence p(y_1, ..., y_t). When the weights grow uneven, the swarm
    is resampled and moved by pseudo-marginal steps. Ctrl-C ends the run at the observation reached.

    Args:
        key, model, params, data: As in `pmmh`.
        num_particles: The size of each point's filter.
        log_prior: ``(params) -> scalar``, on the natural scale. The prior must be proper, though this
            may lack its constant.
        sample_prior: ``(key) -> params``, giving at least the free ones. Without it, the prior is
            sampled by Metropolis steps from ``params``, which can miss a distant mode.
        free: The names to sample. By default, all that ``params`` gives.
        num_samples: The parameter points in each chain.
        num_chains: Independent swarms, whose spread gives R-hat and the evidence's error.
        checkpoint: A file to save the run in. If it exists, the same call resumes from it.
        checkpoint_every, progress: As in `pmmh`.
        mesh: Devices to share out the points' filters.
        **options: A `Filter` as ``filter``, or any of its fields.

    Returns:
        A `Posterior` with ``log_evidence``, and in ``history`` both of them after each observation.

    References:
        Chopin, Jacob and Papaspiliopoulos (2013), SMC²: an efficient algorithm for sequential analysis
        of state space models, Journal of the Royal Statistical Society B 75.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> posterior = pf.smc2(key, model, {"phi": 0.0}, [0.0, 2.0], 20, log_prior=lambda params: 0.0)
    >>> round(float(posterior.history.log_evidence[0]), 1)
    -1.3
    """
    key = as_key(key)
    size = require_count(num_samples, "num_samples", 2)
    count = require_count(num_chains, "num_chains")
    require_unbiased(filter := as_filter(smc2, options), "pf.smc2")
    problem = make_problem(model, as_series(data), num_particles, filter).batched(mesh)
    target = settled_for(make_target("smc2", key, problem, params, free), checkpoint, "smc2")
    after_filter(problem, target.params)
    prior = make_prior(target, log_prior, check_start=sample_prior is None)
    root = root_seed(key)
    points = draw_from_prior(seed_for(root, Purpose.START), prior, sample_prior, count * size)
    identity = {"num_samples": size, "num_chains": count, "sample_prior": sample_prior is not None}
    job = _Swarms(root, prior, points.reshape(count, size, -1), make_settings(size, on_invalid="drop"))

    # One step beyond the data resamples and moves the last swarm.
    monitor = Monitor("smc2", progress, checkpoint, checkpoint_every)
    run = run_long(
        job, problem.length + 1, monitor, Invocation(key, target, identity, log_prior), job.inspect
    )
    kept = run.kept
    seen = min(run.done, problem.length)
    evidence, errors = allowing_nan(jax.jit(log_mean_exp))(kept.log_evidence[:seen])
    if interrupted := run.done <= problem.length:
        warn_interrupted(
            f"The result is the posterior after {seen} of {problem.length} observations.", depth=1
        )
    with np.errstate(invalid="ignore"):
        rates = kept.tally.accepted / kept.tally.proposed
        overall = kept.tally.accepted.sum(axis=0) / kept.tally.proposed.sum(axis=0)
    doubts = []
    if (rates < _LEAST_ACCEPTANCE).any():
        doubts.append(
            f"As few as {np.nanmin(rates):.1%} of the moves were accepted: raise {option('num_particles')}."
        )
    if kept.ess.min() < _LEAST_ESS:
        doubts.append(
            f"At step {kept.ess.min(axis=1).argmin()} the weight fell on about {kept.ess.min():.1f} points: "
            "raise `num_samples`, or narrow the prior."
        )
    return make_posterior(
        target.free_values(kept.points[-1]),
        doubts,
        acceptance_rate=jnp.asarray(overall),
        num_invalid=jnp.asarray(kept.tally.invalid.sum(axis=0)),
        method="smc2",
        quasi_random=target.problem.settings.quasi_random,
        interrupted=interrupted,
        log_evidence=evidence[-1],
        log_evidence_error=errors[-1],
        history=Sequential(target.free_values(kept.points[:seen]), evidence, jnp.asarray(kept.ess[:seen])),
    )


class _Kept(NamedTuple):
    points: Array
    log_evidence: Array
    ess: Array
    tally: Tally


@record
class _Swarms:
    root: Seed
    prior: Prior
    first_points: np.ndarray
    settings: Settings

    def start(self) -> engine.FilterState:
        return self._each(lambda root, model: engine.init(root, model, None, self.settings))

    def step(self, states: engine.FilterState, index: Array) -> tuple[engine.FilterState, _Kept]:
        def one(root: Seed, model: Nested, state: engine.FilterState) -> tuple[engine.FilterState, _Kept]:
            state = state._replace(resample=state.resample | (index == self.prior.target.problem.length))
            state, info = engine.step(root, model, None, self.settings, state, (index, state.resample))
            weights = state.weights.scaled
            drawn = systematic(seed_for(root, Purpose.OBSERVE, index), weights, len(weights))
            tally = state.particles.extra.tally
            totals = jax.tree.map(jnp.sum, tally._replace(invalid=tally.invalid + info.invalid))
            return state, _Kept(state.particles.state[drawn], state.log_likelihood.value, info.ess, totals)

        return self._each(one, states)

    def inspect(self, state: engine.FilterState, done: int) -> None:
        """Raise, with the cause, if a whole swarm has died."""
        if not np.any(state.status):
            return
        chain = int(np.argmax(np.asarray(state.status)))
        if np.isnan(state.particles.extra.filter.log_likelihood.rounded[chain]).all():
            self.prior.target.refuse_nan(self.root, state.particles.state[chain, 0])
        raise ValueError(
            f"At step {state.failed_step[chain]}, the likelihood was zero at every parameter point of a "
            f"chain. Check that observation and the prior, or raise {option('num_particles')} and "
            f"{option('num_samples')}."
        )

    def _each(self, function: Callable[..., PyTree], *states: PyTree) -> PyTree:
        # Not vmap, under which every step would pay for a rejuvenation.
        roots = child_seeds(seed_for(self.root, Purpose.ITERATE), len(self.first_points))
        chains = roots, self.first_points, *states
        return lax.map(lambda own: function(own[0], Nested(self.prior, own[1]), *own[2:]), chains)
