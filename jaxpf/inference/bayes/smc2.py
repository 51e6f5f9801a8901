"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): the posterior and the evidence as the data arrive.

A swarm of parameter points is weighted, an observation at a time, by each point's own filter.
When the weights grow uneven, it is resampled and moved by particle MCMC.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxpf.base.archive import FilePath
from jaxpf.base.checks import require_count
from jaxpf.base.records import PyTree, record
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.keys import Purpose, Seed, as_key, root_seed, seed_for
from jaxpf.engine.resampling.schemes import systematic
from jaxpf.engine.settings import Settings, make_settings
from jaxpf.engine.summaries import log_mean_exp
from jaxpf.filters.options import FilterOptions, as_filter
from jaxpf.filters.problem import make_problem
from jaxpf.inference.batches import member_seeds
from jaxpf.inference.bayes.nested import Nested, Tally
from jaxpf.inference.bayes.posterior import Posterior, Sequential, make_posterior
from jaxpf.inference.bayes.prior import Prior, make_prior
from jaxpf.inference.bayes.prior_draws import draw_from_prior
from jaxpf.inference.checkpoints import Invocation
from jaxpf.inference.long_run import Monitor, run_long, warn_interrupted
from jaxpf.inference.target import make_target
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

    The prior must be proper, though ``log_prior`` may lack its constant. Each point has a filter of
    ``num_particles``. Options not listed here are those of `pmmh` and `log_likelihood`.

    Args:
        sample_prior: ``(key) -> params``, giving at least the free ones. Without it, the prior is
            sampled by Metropolis steps from ``params``, which can miss a distant mode.
        num_samples: The parameter points in each chain.
        num_chains: Independent swarms, whose spread gives R-hat and the evidence's error.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> posterior = pf.smc2(key, model, {"phi": 0.0}, [0.0, 2.0], 20, log_prior=lambda params: 0.0)
    >>> round(float(posterior.history.log_evidence[0]), 1)
    -1.3
    """
    key = as_key(key)
    size, count = require_count(num_samples, "num_samples", 2), require_count(num_chains, "num_chains")
    root = root_seed(key)
    problem = make_problem(model, data, num_particles, as_filter(smc2, options)).batched(mesh)
    target = make_target("smc2", key, problem, params, free)
    prior, length = make_prior(target, log_prior, check_start=sample_prior is None), target.problem.length
    points = draw_from_prior(seed_for(root, Purpose.START), prior, sample_prior, count * size)
    identity = {"num_samples": size, "num_chains": count, "sample_prior": sample_prior is not None}
    job = _Swarms(root, prior, points.reshape(count, size, -1), make_settings(size, on_invalid="drop"))

    def inspect(state: engine.SwarmState, done: int) -> None:
        if np.any(state.status):
            _explain_death(job, state)

    # One step beyond the data resamples and moves the last swarm.
    monitor = Monitor("smc2", progress, checkpoint, checkpoint_every)
    run = run_long(job, length + 1, monitor, Invocation(key, target, identity, log_prior), inspect)
    kept, seen = run.kept, min(run.done, length)
    evidence, errors = jax.jit(log_mean_exp)(kept.log_evidence[:seen])
    if interrupted := run.done <= length:
        warn_interrupted(f"The result is the posterior after {seen} of {length} observations.", depth=1)
    with np.errstate(invalid="ignore"):
        rates = kept.tally.accepted / kept.tally.proposed
        overall = kept.tally.accepted.sum(axis=0) / kept.tally.proposed.sum(axis=0)
    doubts = []
    if (rates < _LEAST_ACCEPTANCE).any():
        doubts.append(f"As few as {np.nanmin(rates):.1%} of the moves were accepted: raise `num_particles`.")
    if kept.ess.min() < _LEAST_ESS:
        doubts.append(
            f"At step {kept.ess.min(axis=1).argmin()} the weight fell on about {kept.ess.min():.1f} points: "
            "raise `num_samples`, or narrow the prior."
        )
    return make_posterior(
        target.free_values(kept.points[-1]),
        doubts,
        depth=1,
        acceptance_rate=jnp.asarray(overall),
        num_invalid=jnp.asarray(kept.tally.invalid.sum(axis=0)),
        method="smc2",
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
    first_points: Any
    settings: Settings

    def start(self) -> engine.SwarmState:
        return self._each(lambda root, model: engine.init(root, model, None, self.settings))

    def step(self, states: engine.SwarmState, index: Array) -> tuple[engine.SwarmState, _Kept]:
        def one(root: Seed, model: Nested, state: engine.SwarmState) -> tuple[engine.SwarmState, _Kept]:
            state = state._replace(resample=state.resample | (index == self.prior.target.problem.length))
            state, info = engine.step(root, model, None, self.settings, state, (index, state.resample))
            drawn = systematic(
                seed_for(root, Purpose.OBSERVE, index), state.weights.scaled, len(info.invalid)
            )
            tally = state.particles.extra.tally
            totals = jax.tree.map(jnp.sum, tally._replace(invalid=tally.invalid + info.invalid))
            return state, _Kept(state.particles.state[drawn], state.log_likelihood.value, info.ess, totals)

        return self._each(one, states)

    def _each(self, function: Callable[..., PyTree], *states: PyTree) -> PyTree:
        # Not vmap, under which every step would pay for a rejuvenation.
        roots = member_seeds(seed_for(self.root, Purpose.ITERATE), len(self.first_points))
        return lax.map(
            lambda own: function(own[0], Nested(self.prior, own[1]), *own[2:]),
            (roots, self.first_points, *states),
        )


def _explain_death(job: _Swarms, state: engine.SwarmState) -> None:
    chain = int(np.argmax(np.asarray(state.status)))
    point = state.particles.state[chain, 0]
    if np.isnan(state.particles.extra.filter.log_likelihood.rounded[chain]).all():
        job.prior.target.refuse_nan(job.root, point)
    raise ValueError(
        f"At step {state.failed_step[chain]}, the likelihood was zero at every parameter point of a chain. "
        "Check that observation and the prior, or raise `num_particles` and `num_samples`."
    )
