"""What a sampler returns."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.display import describe, html_table
from jaxpf.base.export import as_arviz
from jaxpf.base.names import named
from jaxpf.base.records import PyTree, is_traced, record, rows
from jaxpf.series import frames


class Outcome(enum.IntEnum):
    """How a sampler ended. Results hold it as an integer array.

    Attributes:
        OK: It reached its target.
        ZERO_LIKELIHOOD: Every particle had weight zero.
        INVALID: A function returned NaN or ``+inf``. Outside ``jit``, this raises a `ModelError`.
        STALLED: The particles stopped moving, or a few took all the weight.
        STEP_LIMIT: It took ``max_steps`` steps.
        BUDGET_SPENT: `abc` used up ``max_simulations``.

    >>> import jaxpf as pf
    >>> pf.samplers.Outcome(3).name
    'STALLED'
    """

    OK = 0
    ZERO_LIKELIHOOD = 1
    INVALID = 2
    STALLED = 3
    STEP_LIMIT = 4
    BUDGET_SPENT = 5


_MESSAGES = {
    Outcome.OK: "",
    Outcome.ZERO_LIKELIHOOD: "Every particle had likelihood zero. Check the model, or use more particles.",
    Outcome.INVALID: "A function returned NaN or +inf.",
    Outcome.STALLED: "The sampler stalled: its particles stopped moving, or a few took all the weight.",
    Outcome.STEP_LIMIT: "The sampler reached `max_steps` before its target.",
    Outcome.BUDGET_SPENT: "The sampler reached `max_simulations` before its tolerance.",
}


@record
class Steps:
    """A sampler's history, by step; for `ibis`, by observation. Under ``jit``, unused rows are NaN.

    Attributes:
        log_evidence: The log normalising constant of that step's target.
        ess: The effective sample size after weighting.
        acceptance_rate: The share of that step's MCMC proposals that were accepted; NaN if it made none.
        num_moves: How many MCMC steps each particle took.
        temperature: From `tempering`, the power of the likelihood.
        tolerance: From `abc`, the largest distance that is accepted.
        mean: From `ibis`, the posterior mean.
        variance: From `ibis`, the posterior variance of each entry.
    """

    log_evidence: Array
    ess: Array
    acceptance_rate: Array | None = None
    num_moves: Array | None = None
    temperature: Array | None = None
    tolerance: Array | None = None
    mean: PyTree = None
    variance: PyTree = None


@record
class SamplerResult:
    """A weighted sample from a target, and its normalising constant.

    Attributes:
        log_evidence: The log marginal likelihood; NaN if the run stopped short of it. From `abc`, the
            log chance that a simulation from the prior is within ``tolerance``.
        particles: The parameters, the particle being the first axis.
        log_weights: The particles' normalised log weights.
        mean: The weighted mean.
        variance: The variance of each entry.
        ess: The effective size of the weights. Particles from one chain count as several.
        status: An `Outcome`, as an integer array.
        num_steps: How many steps were taken.
        num_invalid: The proposals that gave NaN, and were rejected.
        history: The record of each step, as `Steps`.
        log_evidence_error: From waste-free SMC and population Monte Carlo, the standard error of
            ``log_evidence``.
        best: From `tempering`, the parameters of the highest likelihood that any particle had.
        best_log_likelihood: From `tempering`, the log-likelihood at ``best``.
        tolerance: From `abc`, the tolerance that was reached.
        num_simulations: From `abc`, the number of simulations that were run.

    The expectation of ``f`` is estimated by the sum of ``exp(log_weights) * f(particles)``.

    >>> import jax, jaxpf as pf
    >>> from jax.scipy.stats import norm
    >>> result = pf.samplers.population_monte_carlo(
    ...     jax.random.key(0), jax.random.normal, norm.logpdf, norm.logpdf, 100, num_steps=1
    ... )
    >>> bool(result.finished), len(result.to_dataframe())
    (True, 100)
    """

    log_evidence: Array
    particles: PyTree
    log_weights: Array
    mean: PyTree
    variance: PyTree
    ess: Array
    status: Array
    num_steps: Array
    num_invalid: Array
    history: Steps
    log_evidence_error: Array | None = None
    best: PyTree = None
    best_log_likelihood: Array | None = None
    tolerance: Array | None = None
    num_simulations: Array | None = None

    @property
    def finished(self) -> Array:
        """Whether the particles stand for the target that was asked for."""
        return jnp.equal(self.status, Outcome.OK)

    @property
    def message(self) -> str:
        """Why one run did not finish; empty if it did."""
        return _MESSAGES[Outcome(int(self.status))]

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table of the particles and their weights.

        Returns:
            A row for each particle, a column for each entry of the parameters, and ``weight``, which
            sums to 1.
        """
        weights = {"weight": np.exp(self.log_weights)}
        columns = frames.joined(frames.entries(self.particles, "params"), weights, "particle_")
        return frames.table(columns, {"particle": np.arange(len(self.log_weights))})

    def to_arviz(self) -> Any:
        """The particles, resampled to equal weights, as one chain in ArviZ's container.

        The resampling is systematic, from fixed points, so it needs no key. ArviZ must be installed.

        Returns:
            What ``arviz.from_dict`` makes, with the parameters in its ``posterior`` group.
        """
        cumulative = np.cumsum(np.exp(np.asarray(self.log_weights, float)))
        points = (np.arange(len(cumulative)) + 0.5) * cumulative[-1] / len(cumulative)
        chain = np.searchsorted(cumulative, points)[None]
        return as_arviz(dict(named(rows(jax.device_get(self.particles), chain))), {})

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self.status) else html_table(self, status=Outcome(int(self.status)).name)

    def __repr__(self) -> str:
        is_one = not is_traced(self) and getattr(self.status, "shape", None) == ()
        status = Outcome(int(self.status)).name if is_one else describe(self.status)
        shown = (f"{name}={describe(getattr(self, name))}" for name in ("log_evidence", "mean", "num_steps"))
        return f"SamplerResult({', '.join(shown)}, status={status})"
