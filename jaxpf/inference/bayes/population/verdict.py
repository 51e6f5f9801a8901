"""What a run of `pf.posterior` has to show: its equally weighted draws, their worth, and the evidence."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.errors import InterruptedWarning, option, warn
from jaxpf.base.records import PyTree, rows
from jaxpf.inference.bayes import mixing
from jaxpf.inference.bayes.population.evaluation import Points
from jaxpf.inference.bayes.population.stages import Phase, RunState, Stages
from jaxpf.inference.bayes.population.weights import bridged, kish_size, log_mean, resampled
from jaxpf.inference.bayes.posterior import Posterior, Source, make_posterior
from jaxpf.inference.bayes.prior import draw_from_laws
from jaxpf.inference.target import Target
from jaxpf.tracing.keys import Purpose, seed_for

# An importance sample is cut into so many chains, of at least so many draws.
_CHAINS, _MIN_LENGTH = 4, 1000
_WARMUP_SHARE = 0.2
# Beside the largest.
_NEGLIGIBLE_WEIGHT = 1e-6
_MAX_HIDDEN_VARIANCE = 4


def kept_draws(stages: Stages, state: RunState, min_ess: int) -> tuple[Points, np.ndarray | None]:
    """The draws, with axes (chain, draw); and if they were resampled, the number of each one's original."""
    if state.stage == Phase.CHAINS:
        kept = rows(state.chains, slice(int(_WARMUP_SHARE * len(state.chains.points)), None))
        return Points(*(field.swapaxes(0, 1) for field in kept)), None
    copies = np.zeros((_CHAINS, 0), int)
    if kish_size(weights := state.draws.log_weights()):
        copies = resampled(stages.rng(0), weights, _CHAINS * max(_MIN_LENGTH, min_ess)).reshape(_CHAINS, -1)
    return rows(state.draws, copies), copies


def worth_of(stages: Stages, state: RunState, min_ess: int) -> float:
    """The least of the bulk sizes and twice the tails'. It is none while R-hat or Pareto k casts doubt."""
    (points, *_), copies = kept_draws(stages, state, min_ess)
    if copies is not None and not mixing.pareto_k(state.draws.log_weights()) <= mixing.MAX_PARETO_K:
        return 0
    if (bulk := np.nan_to_num(mixing.effective_size(points, copies)).min()) < min_ess:
        return bulk
    tail = np.nan_to_num(mixing.tail_size(points, copies)).min()
    return min(bulk, 2 * tail) if (mixing.r_hat(points) < mixing.MAX_R_HAT).all() else 0


def as_posterior(stages: Stages, state: RunState, min_ess: int, ending: str, data: PyTree) -> Posterior:
    """The result, with a warning unless the ``ending`` is "converged"."""
    target, is_exact = stages.evaluator.target, bool(stages.evaluator.recursion)
    kept, copies = kept_draws(stages, state, min_ess)
    k, messages = mixing.pareto_k(state.draws.log_weights()), []
    when = f"after {state.evaluations:,} likelihoods"
    when += "" if kept.points.size else f", at the power {state.power:.2g} of the likelihood"
    if ending == "interrupted":
        warn(f"Interrupted {when}.", InterruptedWarning)
    elif ending == "exhausted":
        messages.append(
            f"It gave up {when}. Raise {option('max_evaluations')}, or any {option('num_particles')}."
        )
    elif (variance := stages.hidden_variance(state)) > _MAX_HIDDEN_VARIANCE:
        messages.append(
            f"In part of the posterior the log-likelihood's variance is {variance:.0f} or more, so the draws "
            f"may miss that part. Give a larger {option('num_particles')} than {target.num_particles:,}."
        )
    if copies is not None and k > mixing.MAX_PARETO_K:
        messages.append(f"Pareto k is {k:.2f}: a few weights rule the rest, and the draws cannot be trusted.")
    if kept.points.size and (edges := np.asarray(_near_rounding(target, kept.points))).any():
        fault = (
            f"Some of the posterior of {target.labels_where(edges)} is so near a bound that it rounds onto it"
        )
        messages.append(f"{fault}, and is left out. Change its prior, or turn on jax_enable_x64.")
    evidence, error = _evidence(stages, state, kept)
    moves = (np.diff(kept.points, axis=1) != 0).any(axis=2)
    return make_posterior(
        target.free_values(kept.points),
        messages,
        Source(stages.evaluator.prior, data, copies),
        acceptance_rate=jnp.asarray(moves.sum(axis=1) / max(moves.shape[1], 1)),
        num_invalid=jnp.asarray(_count_invalid(state.draws)),
        method="posterior",
        sampler="MCMC" if copies is None else "importance sampling",
        interrupted=ending == "interrupted",
        log_likelihood=jnp.asarray(kept.log_likelihood),
        log_evidence=jnp.asarray(evidence, float),
        log_evidence_error=jnp.asarray(error, float),
        pareto_k=jnp.asarray(k, float),
        num_evaluations=int(state.evaluations),
        quasi_random=target.problem.settings.quasi_random,
        num_particles=None if is_exact else target.num_particles,
        filter=None if is_exact else target.problem.filter_as_run,
    )


def _count_invalid(draws: Points) -> int:
    """The NaNs that matter. The proposal reaches where a model overflows and the prior is all but zero."""
    highest = np.max(draws.log_likelihood, initial=-np.inf, where=np.isfinite(draws.log_likelihood))
    at_best = draws.log_prior + highest - draws.log_proposal
    is_negligible = at_best < draws.log_weights().max(initial=-np.inf) + math.log(_NEGLIGIBLE_WEIGHT)
    return int(np.sum(np.isnan(draws.log_prior + draws.log_likelihood) & ~is_negligible))


@unoptimised_jit()
def _near_rounding(target: Target, points: np.ndarray) -> Array:
    """Which coordinates have over 1% of their draws within a tenth of where they would round onto a bound."""
    back = jax.vmap(jax.vmap(lambda point: target.transform.unconstrain(target.at(1.1 * point))))
    return jnp.isinf(back(points)).mean(axis=(0, 1)) > 0.01


def _evidence(stages: Stages, state: RunState, kept: Points) -> tuple[float, float]:
    """Its log, and the standard error of that."""
    if not (kept.points.size and kish_size(weights := state.draws.log_weights())):
        return math.nan, math.nan
    value, error = bridged(weights, kept.log_weights()) if state.stage == Phase.CHAINS else log_mean(weights)
    # The prior is cut off at the constraints, so its density is larger by the share that obeys them.
    obeyed = draw_from_laws(seed_for(stages.root, Purpose.START), stages.evaluator.prior, 1)[1]
    log_share, share_error = log_mean(np.where(obeyed, 0, -np.inf))
    return value - log_share, math.hypot(error, share_error)
