"""Running a batch of Markov chains through warm-up and sampling."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import require_count
from jaxpf.base.records import PyTree, choose, record, rows, static
from jaxpf.engine.keys import Purpose, Seed, child_seed, particle_keys, root_seed, seed_for
from jaxpf.inference.bayes.posterior import Posterior, make_posterior
from jaxpf.inference.bayes.prior import Prior
from jaxpf.inference.bayes.random_walk import FIRST_STEP
from jaxpf.inference.bayes.set_up import measured_units
from jaxpf.inference.checkpoints import Invocation
from jaxpf.inference.jobs import Members
from jaxpf.inference.long_run import Monitor, run_long, warn_interrupted

# Iterations in which some chain must find a positive likelihood.
_PATIENCE = 20
# Meetings are apart by at most this share of the iterations so far, and by so many particle-steps.
_MEETING_SHARE = 1 / 16
_MEETING_WORK = 4e6


class Draw(NamedTuple):
    """What a chain did in one iteration."""

    point: Array
    acceptance: Array
    invalid: Array
    started: Array
    """Whether the chain has yet found a positive likelihood."""
    log_likelihood: Array | None
    path: PyTree


@record
class Chains(Members):
    """What the jobs of Markov chains share.

    Their state has the fields ``started``, as `Draw` has, and ``tuning``. In warm-up each chain adapts a
    copy of that, and the copies are averaged at every meeting.
    """

    root: Seed
    prior: Prior
    origin: np.ndarray
    units: Array
    num_warmup: np.int32
    num_chains: int = static()
    keeps_paths: bool = static()

    @classmethod
    def checked(
        cls,
        key: Array,
        prior: Prior,
        num_warmup: int,
        num_chains: int,
        paths: bool,
        *own: PyTree,
        origin: np.ndarray | None = None,
    ) -> Self:
        """The job for a caller's arguments. ``own`` are the fields of the subclass."""
        origin = prior.target.start() if origin is None else origin
        warmup = np.int32(require_count(num_warmup, "num_warmup", least=0))
        count = require_count(num_chains, "num_chains")
        units = jnp.asarray(measured_units(root_seed(key), prior, origin), origin.dtype)
        return cls(root_seed(key), prior, origin, units, warmup, count, bool(paths), *own)

    def parted(self, state: PyTree) -> PyTree:
        """Each chain's number and state."""
        return jnp.arange(self.num_chains), state._replace(tuning=state.tuning.copied(self.num_chains))

    def joined(self, members: PyTree) -> PyTree:
        """The chains' states, with one tuning."""
        return members[1]._replace(tuning=members[1].tuning.pooled())

    def until_meeting(self, done: int) -> int | None:
        """They are soon at first, when the tuning changes fast. After warm-up, none is needed."""
        if done >= self.num_warmup:
            return None
        target = self.prior.target
        affordable = _MEETING_WORK / (target.num_particles * target.problem.num_steps)
        return min(1 + int(min(_MEETING_SHARE * done, affordable)), int(self.num_warmup) - done)

    def seed_of(self, number: Array, iteration: Array) -> Seed:
        """That of one chain's iteration."""
        return child_seed(seed_for(self.root, Purpose.ITERATE, iteration), number)

    def scattered_starts(self) -> Array:
        """A point near the caller's for each chain, where the prior allows it."""
        origin = jnp.broadcast_to(self.origin, (self.num_chains, len(self.origin)))
        noise = jax.random.normal(particle_keys(seed_for(self.root, Purpose.START), 0), origin.shape)
        points = origin + FIRST_STEP * self.units[None] * noise
        return choose(jnp.isfinite(jax.vmap(self.prior)(points)), points, origin)


def run_chains(key: Array, job: Chains, num_samples: int, monitor: Monitor, **identity: PyTree) -> Posterior:
    """Run a job that keeps a `Draw` of each iteration."""
    target = job.prior.target
    warmup = int(job.num_warmup)
    total = warmup + require_count(num_samples, "num_samples")
    identity |= {"num_warmup": warmup, "num_chains": job.num_chains, "paths": job.keeps_paths}

    def inspect(state: PyTree, done: int) -> None:
        if done >= min(_PATIENCE, total) and not np.any(state.started):
            target.refuse_start(job.root, job.origin)

    run = run_long(job, total, monitor, Invocation(key, target, identity, job.prior.function), inspect)
    draws = jax.tree.map(lambda field: np.swapaxes(field, 0, 1), run.kept)
    kept = rows(draws, np.s_[:, warmup:])
    doubts = []
    if late := int(np.sum(~kept.started.all(axis=1))):
        doubts.append(
            f"{late} chains had found no positive likelihood when warm-up ended: their draws are wrong."
        )
    if interrupted := run.done < total:
        warn_interrupted(f"The result has {kept.point.shape[1]} of {total - warmup} draws.", depth=2)
    rates = kept.acceptance if kept.acceptance.size else draws.acceptance
    return make_posterior(
        target.free_values(kept.point),
        doubts,
        acceptance_rate=jnp.asarray(rates.mean(axis=1)),
        num_invalid=jnp.asarray(kept.invalid.sum(axis=1)),
        method=monitor.name,
        quasi_random=target.problem.settings.quasi_random,
        num_particles=target.num_particles,
        interrupted=interrupted,
        warmup=target.free_values(draws.point[:, :warmup]),
        log_likelihood=jax.tree.map(jnp.asarray, kept.log_likelihood),
        paths=jax.tree.map(jnp.asarray, kept.path),
    )
