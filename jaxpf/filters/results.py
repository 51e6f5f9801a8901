"""What a filter returns, and its summary in plain words."""

import math

import jax
import numpy as np
from jax import Array

from jaxpf.base.display import describe, html_table
from jaxpf.base.records import PyTree, is_traced, record, static
from jaxpf.engine.step import Status
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.series import frames
from jaxpf.series.calendar import spell
from jaxpf.series.clock import Clock

_NUM_WORST = 3
_FEW_PARTICLES = 30
_SHARP = 0.1
_NOISY = 1.0
_FAR_TAIL = 0.01
_RESOLVING = 50
_ALL_WELL = "Nothing suggests that more particles or a better proposal are needed."


@record
class History:
    """The particles of every step of a run, with axes (time, particle).

    Attributes:
        particles: The weighted particles, before resampling.
        log_weights: The particles' normalised log weights.
        ancestors: Each particle's parent among the previous step's.
    """

    particles: PyTree
    log_weights: Array
    ancestors: Array


@record
class FilterResult:
    """A particle filter's estimates. Those by step have time as their first axis.

    Attributes:
        log_likelihood: The log of an unbiased estimate of the likelihood.
        conditional_log_likelihoods: The log-likelihood of each observation, given the earlier ones.
        ess: The effective sample size after weighting.
        resampled: Whether that step's particles were resampled before moving on.
        mean: The state's mean, given the observations so far.
        variance: The variance of each of the state's entries.
        particles: The last step's particles.
        log_weights: The normalised log weights of those particles.
        status: A `Status`, as an integer array.
        failed_step: The first step with that status, from 0; -1 if all went well.
        num_invalid: With ``on_invalid="drop"``, the particles dropped at each step.
        quantiles: On request, the state's quantiles, with axes (time, level).
        predicted_mean: On request, the state's mean given only the earlier observations.
        predicted_variance: On request, the state's variance given only the earlier observations.
        statistic: On request, the caller's function of each step's particles.
        history: On request, every step's particles.
        lookahead_ess: With a look-ahead, the effective sample size of the weights times it.
        log_likelihood_error: With ``diagnostics``, the standard error of ``log_likelihood``.
        entropy: With ``diagnostics``, the entropy of the weights: log N if they are equal.
        distinct_ancestors: With ``diagnostics``, how many particles have descendants at the end.
        steps_to_common_ancestor: With ``diagnostics``, how far back that step's particles have one ancestor.
        pit: With ``diagnostics`` and a ``sample_observation``, each value's probability integral
            transform under its prediction. They are uniform if the model is right.
        levels: The levels of ``quantiles``.
        twisting: From `iterated_auxiliary_filter`, the twisting functions that it learnt.
        quasi_random: Whether the quasi-random filter ran.
        extras: What a ``kind`` kept of each step, by name.

    >>> import jax, jaxpf as pf
    >>> result = pf.particle_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [1.0], 100_000)
    >>> list(result.to_dataframe())
    ['state_mean', 'state_sd', 'conditional_log_likelihood', 'ess', 'resampled']
    """

    log_likelihood: Array
    conditional_log_likelihoods: Array
    ess: Array
    resampled: Array
    mean: PyTree
    variance: PyTree
    particles: PyTree
    log_weights: Array
    status: Array
    failed_step: Array
    num_invalid: Array | None = None
    quantiles: PyTree = None
    predicted_mean: PyTree = None
    predicted_variance: PyTree = None
    statistic: PyTree = None
    history: History | None = None
    lookahead_ess: Array | None = None
    log_likelihood_error: Array | None = None
    entropy: Array | None = None
    distinct_ancestors: Array | None = None
    steps_to_common_ancestor: Array | None = None
    pit: PyTree = None
    twisting: Twisting | None = None
    levels: Array | None = None
    quasi_random: bool = static(default=False)
    _clock: Clock | None = static(default=None)
    extras: dict[str, PyTree] | None = None

    @property
    def block_log_likelihoods(self) -> Array | None:
        """From `block_filter`, the terms of the log-likelihood, with axes (time, block)."""
        return (self.extras or {}).get("block_log_likelihoods")

    @property
    def block_ess(self) -> Array | None:
        """From `block_filter`, the effective sample sizes, with axes (time, block)."""
        return (self.extras or {}).get("block_ess")

    @property
    def times(self) -> np.ndarray | None:
        """The observations' times."""
        return None if self._clock is None else self._clock.times

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table by time: the state's moments and quantiles, and each step's diagnostics."""
        states = frames.summary_columns(self.mean, self.variance, self.quantiles, self.levels, "state")
        steps = {"conditional_log_likelihood": self.conditional_log_likelihoods, "ess": self.ess}
        return frames.by_time(self._clock, states | steps | {"resampled": self.resampled})

    def summary(self) -> str:
        """The hardest observations, and whether more particles or a better proposal are needed."""
        if not self._is_one_run():
            raise ValueError(
                "summary() describes one finished run. Call it outside jit, and take one run of a batch "
                "with jax.tree.map(lambda field: field[0], result)."
            )
        return _summarise(self)

    def _is_one_run(self) -> bool:
        return not is_traced(self) and getattr(self.ess, "ndim", None) == 1

    def _repr_html_(self) -> str | None:
        if not self._is_one_run():
            return None
        failed_step = self.failed_step if self.status else None
        return html_table(self, status=Status(int(self.status)).name, failed_step=failed_step)

    def __repr__(self) -> str:
        if not self._is_one_run():
            return f"FilterResult(log_likelihood={describe(self.log_likelihood)}, ess={describe(self.ess)})"
        failure = f", status={Status(int(self.status)).name} at step {self.failed_step}" * bool(self.status)
        return (
            f"FilterResult(log_likelihood={describe(self.log_likelihood)}, steps={len(self.ess)}, "
            f"particles={len(self.log_weights)}, least ess={np.min(self.ess):.1f}{failure})"
        )


def _summarise(result: FilterResult) -> str:
    """The text of `FilterResult.summary`."""
    result = jax.device_get(result)
    count = len(result.log_weights)
    steps = len(result.ess)
    error = result.log_likelihood_error
    note = "" if error is None else f" (standard error {error:.2g})"
    lines = [
        f"Log-likelihood {result.log_likelihood:.2f}{note}, from {steps:,} observations and {count:,} "
        "particles.",
        f"Effective sample size: median {np.median(result.ess):,.0f}, least {result.ess.min():,.0f}. "
        f"Resampled after {result.resampled.sum():,} of the {steps:,} steps.",
    ]
    if result.status:
        is_invalid = result.status == Status.INVALID
        cause = "the model returned NaN or +inf" if is_invalid else "no particle was possible"
        return "\n".join([*lines, f"The run failed at {place_of(result, int(result.failed_step))}: {cause}."])
    kept = _shares_kept(result)
    lines.append("Hardest observations:")
    lines += [_hard_step(result, int(step), kept) for step in np.argsort(kept, kind="stable")[:_NUM_WORST]]
    advice = _advice(result, count) or [_ALL_WELL]
    if error is None and not result.quasi_random:
        advice.append("Pass diagnostics=True for a standard error, and checks of depletion and fit.")
    return "\n".join(lines + advice)


def place_of(result: FilterResult, step: int) -> str:
    """A step, with its time or date."""
    return f"step {step}" + ("" if result._clock is None else f" (time {spell(result._clock.index[step])})")


def _working_ess(result: FilterResult) -> np.ndarray:
    """The effective sample size of the weights which the likelihood's accuracy depends on."""
    return np.asarray(result.ess if result.lookahead_ess is None else result.lookahead_ess)


def _shares_kept(result: FilterResult) -> np.ndarray:
    """The share of the effective sample that each observation left."""
    ess, count = _working_ess(result), len(result.log_weights)
    return np.minimum(ess / np.append(np.float64(count), np.where(result.resampled, count, ess)[:-1]), 1)


def is_sharp(result: FilterResult) -> bool:
    """Whether a typical observation wastes over 90% of the particles."""
    weighed = _shares_kept(result)[np.asarray(result.conditional_log_likelihoods) != 0]
    return bool(weighed.size and np.median(weighed) < _SHARP)


def tail_areas(result: FilterResult) -> np.ndarray:
    """For each step, the least tail area over its components."""
    components = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(result.pit)])
    return np.fmin.reduce(np.minimum(components, 1 - components), axis=1)


def _hard_step(result: FilterResult, step: int, kept: np.ndarray) -> str:
    tail = math.nan if result.pit is None else tail_areas(result)[step]
    return (
        f"  {place_of(result, step)}: kept {100 * kept[step]:.2g}% of the effective sample, log-likelihood "
        f"{result.conditional_log_likelihoods[step]:.2f}"
        + ("" if np.isnan(tail) else f", tail area {max(tail, 0):.2g}")
    )


def _advice(result: FilterResult, count: int) -> list[str]:
    ess = _working_ess(result)
    error = result.log_likelihood_error
    advice = []
    thin = ess < _FEW_PARTICLES
    if is_sharp(result):
        advice.append(
            "A typical observation wastes over 90% of the particles, so a better proposal is needed: try "
            "proposal='optimal' or 'linearised', or pf.iterated_auxiliary_filter."
        )
    elif thin[-1] and count >= _FEW_PARTICLES and not result.resampled.any():
        advice.append(
            "The weights collapsed because the particles were never resampled: raise `ess_threshold`."
        )
    if thin.any():
        advice.append(
            f"At {thin.sum():,} of the steps fewer than {_FEW_PARTICLES} particles count, so the estimates "
            "are unreliable: more particles are needed, unless those observations are outliers."
        )
    elif result.ess.min() < _FEW_PARTICLES:
        advice.append(
            "The look-ahead serves the likelihood, but some filtered means rest on fewer than "
            f"{_FEW_PARTICLES} particles. For those, use more particles or no look-ahead."
        )
    if error is not None and error > _NOISY:
        advice.append(
            f"The log-likelihood is noisy: an error of 1 takes {count * error**2:,.0f} particles or more."
        )
    ancestors = result.distinct_ancestors
    if ancestors is not None and count >= 10 and (depleted := np.sum(ancestors < 10)):
        advice.append(
            f"The last particles have under 10 ancestors in the first {depleted:,} steps. That does not harm "
            "filtering, but to smooth use method='backward' or 'fixed_lag'."
        )
    if result.pit is not None:
        values = max(sum(np.sum(~np.isnan(leaf)) for leaf in jax.tree.leaves(result.pit)), 1)
        # A right model puts a value this far out in one series in fifty; a small filter cannot tell.
        outside = np.flatnonzero(tail_areas(result) < _FAR_TAIL / values)
        if outside.size and np.median(result.ess) >= _RESOLVING * values:
            advice.append(
                f"At {outside.size:,} of the steps the observation is far outside what was predicted, first "
                f"at {place_of(result, int(outside[0]))}. Check them, the model and its parameters."
            )
    return advice
