"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): the posterior and the evidence as the data arrive.

The particles are parameter points, weighted an observation at a time by each point's own filter.
When the weights grow uneven, they are resampled and moved by pseudo-marginal Metropolis steps.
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
from jaxpf.base.compiling import allowing_nan
from jaxpf.base.errors import InterruptedWarning, option, warn
from jaxpf.base.records import PyTree, choose, record, row
from jaxpf.engine import step as engine
from jaxpf.engine.feynman_kac import FeynmanKac, Move, ParticleModel, Start
from jaxpf.engine.resampling.schemes import systematic
from jaxpf.engine.selection import Carried
from jaxpf.engine.settings import Settings, make_settings
from jaxpf.engine.summaries import log_mean_exp
from jaxpf.filters.batches import child_seeds, map_batch
from jaxpf.filters.checking import after_filter
from jaxpf.filters.options import FilterOptions, as_filter, require_unbiased
from jaxpf.filters.problem import make_problem
from jaxpf.inference.bayes.laws import PriorLaws
from jaxpf.inference.bayes.posterior import Posterior, Sequential, Source, make_posterior
from jaxpf.inference.bayes.prior import LogPrior, Prior, draw_from_prior, make_prior, target_and_prior
from jaxpf.inference.bayes.random_walk import accepts, tuning_for
from jaxpf.inference.checkpoints import Invocation, settled_for
from jaxpf.inference.long_run import Job, Monitor, run_long
from jaxpf.samplers.metropolis import log_posterior
from jaxpf.series.series import as_series
from jaxpf.statespace.model import Model
from jaxpf.tracing.keys import Purpose, Seed, as_key, child_seed, root_seed, seed_for

# Rejuvenation ends when the average point has moved this often.
_AIMED_MOVES = 2.0
_MAX_PROPOSALS = 30
_MIN_ACCEPTANCE = 0.05
_MIN_ESS = 10


def smc2(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    prior: PriorLaws | None = None,
    log_prior: LogPrior | None = None,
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

    This is SMC². Each of many parameter points theta has a filter of its own, and is weighted at time t by
    that filter's estimate of p(y_t | y_1, ..., y_t-1, theta). The product over t of the weighted
    means of those estimates the evidence p(y_1, ..., y_t). When the weights grow uneven, the points
    are resampled and moved by pseudo-marginal steps. Ctrl-C ends the run at the observation reached.

    Args:
        key, model, params, data: As in `pmmh`.
        num_particles: The size of each point's filter.
        prior: ``{name: distribution}`` for the free parameters, as in `posterior`.
        log_prior: In its place, ``(params) -> scalar``, on the natural scale. The prior must be proper,
            though this may lack its constant.
        sample_prior: ``(key) -> params``, giving at least the free ones. Without it, the prior is
            sampled by Metropolis steps from ``params``, which can miss a distant mode.
        free: With ``log_prior``, the names to sample. By default, all that ``params`` gives.
        num_samples: The parameter points in each chain.
        num_chains: Independent runs, whose spread gives R-hat and the evidence's error.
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
    filter = as_filter(smc2, options)
    require_unbiased(filter, "pf.smc2")
    problem = make_problem(model, as_series(data), num_particles, filter).batched(mesh)
    if prior is not None and sample_prior is not None:
        raise TypeError("`prior` is drawn from as it is. `sample_prior` goes with `log_prior`.")
    target, log_prior = target_and_prior("smc2", key, problem, params, free, prior, log_prior)
    after_filter(target.problem, target.params)
    target = settled_for(target, checkpoint, "smc2")
    density = make_prior(target, log_prior, check_start=sample_prior is None and prior is None)
    root = root_seed(key)
    points = draw_from_prior(seed_for(root, Purpose.START), density, sample_prior, count * size)
    identity = {"num_samples": size, "num_chains": count, "sample_prior": sample_prior is not None}
    job = _Replicates(root, density, points.reshape(count, size, -1), make_settings(size, on_invalid="drop"))

    call = Invocation(key, target, identity, log_prior)
    monitor = Monitor("smc2", progress, checkpoint, checkpoint_every)
    # One step beyond the data resamples and moves the last points.
    run = run_long(job, problem.length + 1, monitor, call, job.inspect)
    kept = run.kept
    seen = min(run.done, problem.length)
    evidence, errors = allowing_nan(jax.jit(log_mean_exp))(kept.log_evidence[:seen])
    if interrupted := run.done <= problem.length:
        message = f"Interrupted. The result is the posterior after {seen} of {problem.length} observations."
        warn(message, InterruptedWarning)
    with np.errstate(invalid="ignore"):
        rates = kept.tally.accepted / kept.tally.proposed
        overall = kept.tally.accepted.sum(axis=0) / kept.tally.proposed.sum(axis=0)
    messages = []
    if (rates < _MIN_ACCEPTANCE).any():
        messages.append(
            f"As few as {np.nanmin(rates):.1%} of the moves were accepted: raise {option('num_particles')}."
        )
    if kept.ess.min() < _MIN_ESS:
        messages.append(
            f"At step {kept.ess.min(axis=1).argmin()} the weight fell on about {kept.ess.min():.1f} points: "
            f"raise {option('num_samples')}, or narrow the prior."
        )
    return make_posterior(
        target.free_values(kept.points[-1]),
        messages,
        Source(density, data),
        acceptance_rate=jnp.asarray(overall),
        num_invalid=jnp.asarray(kept.tally.invalid.sum(axis=0)),
        method="smc2",
        quasi_random=target.problem.settings.quasi_random,
        num_particles=target.num_particles,
        filter=target.problem.filter_as_run,
        interrupted=interrupted,
        log_evidence=evidence[-1],
        log_evidence_error=errors[-1],
        history=Sequential(target.free_values(kept.points[:seen]), evidence, jnp.asarray(kept.ess[:seen])),
    )


class Tally(NamedTuple):
    """What became of each point's proposals in the last step."""

    proposed: Array
    accepted: Array
    invalid: Array


class Load(NamedTuple):
    """What a point carries."""

    filter: engine.FilterState
    tally: Tally


@record
class _Nested(ParticleModel):
    """The Feynman-Kac model of SMC², whose particles are parameter points that each carry a filter.

    A step's inputs are the observation's index, and whether the points have just been resampled.
    """

    prior: Prior

    def start(self, seed: Seed, params: Array, num_particles: int) -> Start:
        """Start a filter at each of the points that ``params`` holds."""
        return Start(Carried(params, Load(self._filters(seed, params, None), _no_tally(num_particles))))

    def move(self, seed: Seed, particles: Carried, params: None, inputs: tuple[Array, Array]) -> Move:
        """Spread out the copies that resampling made, and give each filter the observation, if any."""
        index, resampled = inputs
        target = self.prior.target
        problem = target.problem
        count = len(particles.state)
        before = Carried(particles.state, Load(particles.extra.filter, _no_tally(count)))
        moved = lax.cond(resampled, self._rejuvenate, lambda *_: before, child_seed(seed, 0), before, index)

        def observe(own: Seed, point: Array, state: engine.FilterState) -> tuple[engine.FilterState, Array]:
            params = target.at(point)
            model = problem.checked(params)
            state, info = engine.step(own, model, params, problem.settings, state, row(problem.inputs, index))
            return state, info.log_increment

        seeds = child_seeds(child_seed(seed, 1), count)
        filters = moved.extra.filter
        filters, increments = lax.cond(
            index < problem.length,
            lambda: map_batch(observe, problem, target.params, seeds, moved.state, filters),
            lambda: (filters, jnp.zeros(count)),
        )
        return Move(Carried(moved.state, Load(filters, moved.extra.tally)), increments)

    def _filters(self, seed: Seed, points: Array, length: Array | None) -> engine.FilterState:
        """New filters over the first ``length`` observations."""
        target = self.prior.target
        problem = target.problem

        def one(own: Seed, point: Array) -> engine.FilterState:
            params = target.at(point)
            model = problem.checked(params)

            def take_step(index: Array, state: engine.FilterState) -> engine.FilterState:
                return engine.step(own, model, params, problem.settings, state, row(problem.inputs, index))[0]

            first = engine.init(own, model, params, problem.settings)
            return first if length is None else lax.fori_loop(jnp.int32(0), length, take_step, first)

        return map_batch(one, problem, target.params, child_seeds(seed, len(points)), points)

    def _rejuvenate(self, seed: Seed, particles: Carried, length: Array) -> Carried:
        """Steps of particle marginal Metropolis-Hastings on the observations so far."""
        tuning = tuning_for(particles.state)
        log_priors = jax.vmap(self.prior)

        def is_needed(particles: Carried) -> Array:
            tally = particles.extra.tally
            return (tally.accepted.mean() < _AIMED_MOVES) & (tally.proposed[0] < _MAX_PROPOSALS)

        def propose(particles: Carried) -> Carried:
            points = particles.state
            filters, tally = particles.extra
            own = child_seed(seed, tally.proposed[0])
            candidates = points + tuning.steps(child_seed(own, 0), (len(points),))
            priors = log_priors(candidates)
            shown = choose(jnp.isfinite(priors), candidates, points)
            fresh = self._filters(child_seed(own, 1), shown, length)
            proposed = log_posterior(priors, fresh.log_likelihood.value)
            accepted = accepts(
                child_seed(own, 2), proposed, log_priors(points) + filters.log_likelihood.value
            )
            points, filters = choose(accepted, (candidates, fresh), (points, filters))
            taken, invalid = accepted.astype(jnp.int32), jnp.isnan(proposed).astype(jnp.int32)
            tally = Tally(tally.proposed + 1, tally.accepted + taken, tally.invalid + invalid)
            return Carried(points, Load(filters, tally))

        return lax.while_loop(is_needed, propose, particles)


def _no_tally(count: int) -> Tally:
    return Tally(*[jnp.zeros(count, jnp.int32)] * 3)


class _Kept(NamedTuple):
    points: Array
    log_evidence: Array
    ess: Array
    tally: Tally


@record
class _Replicates(Job):
    """Independent runs of SMC², which the result calls chains. An iteration takes one observation."""

    root: Seed
    prior: Prior
    first_points: np.ndarray
    settings: Settings

    # Under vmap, every step would pay for a rejuvenation.
    is_vectorised = False

    def start(self) -> engine.FilterState:
        def one(chain: tuple[Array, Array]) -> engine.FilterState:
            number, points = chain
            return engine.init(self._root_of(number), _Nested(self.prior), points, self.settings)

        return lax.map(one, (jnp.arange(len(self.first_points)), self.first_points))

    def move(
        self, number: Array, state: engine.FilterState, index: Array
    ) -> tuple[engine.FilterState, _Kept]:
        root, model = self._root_of(number), _Nested(self.prior)
        state = state._replace(resample=state.resample | (index == self.prior.target.problem.length))
        state, info = engine.step(root, model, None, self.settings, state, (index, state.resample))
        points, tally = state.particles.state, state.particles.extra.tally
        drawn = systematic(seed_for(root, Purpose.OBSERVE, index), state.weights.scaled, len(points))
        totals = jax.tree.map(jnp.sum, tally._replace(invalid=tally.invalid + info.invalid.astype(jnp.int32)))
        return state, _Kept(points[drawn], state.log_likelihood.value, info.ess, totals)

    def inspect(self, state: engine.FilterState, done: int) -> None:
        """Raise, with the cause, if all the points of a chain have died."""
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

    def _root_of(self, number: Array) -> Seed:
        return child_seed(seed_for(self.root, Purpose.ITERATE), number)
