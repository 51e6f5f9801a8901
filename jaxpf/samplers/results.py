"""What a sampler returns."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.export import as_arviz
from jaxpf.base.names import named
from jaxpf.base.records import PyTree, describe, is_traced, record
from jaxpf.series import frames


class Outcome(enum.IntEnum):
    """How a sampler ended. Results hold it as an integer array. The first three are as in `Status`."""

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
        acceptance_rate: The share of its MCMC steps that moved; NaN if it took none.
        num_moves: How many each particle took.
        temperature: From `tempering`.
        tolerance: From `abc`.
        mean: From `ibis`, the posterior's.
        variance: That of each of its entries.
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
        log_weights: Their normalised log weights.
        mean: The weighted mean.
        variance: The variance of each entry.
        ess: The effective size of the weights. Particles from one chain count as several.
        status: An `Outcome`, as an integer array.
        num_steps: How many steps were taken.
        num_invalid: The proposals that gave NaN, and were rejected.
        history: `Steps`.
        log_evidence_error: From waste-free SMC and population Monte Carlo, its standard error.
        best: From `tempering`, the parameters of the highest likelihood that any swarm held.
        best_log_likelihood: That likelihood's log.
        tolerance: From `abc`, the one reached.
        num_simulations: From `abc`, how many it took.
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

    def to_dataframe(self) -> Any:
        """A pandas table of the particles and their weights."""
        columns = frames.joined(
            frames.entries(self.particles, "params"), {"weight": np.exp(self.log_weights)}, "particle_"
        )
        return frames.table(columns, {"particle": np.arange(len(self.log_weights))})

    def to_arviz(self) -> Any:
        """The particles, resampled to equal weights, as one chain in ArviZ's container."""
        cumulative = np.cumsum(np.exp(np.asarray(self.log_weights, float)))
        rows = np.searchsorted(
            cumulative, (np.arange(len(cumulative)) + 0.5) * cumulative[-1] / len(cumulative)
        )
        return as_arviz(named(jax.tree.map(lambda leaf: np.asarray(leaf)[None, rows], self.particles)), {})

    def __repr__(self) -> str:
        is_one = not is_traced(self) and getattr(self.status, "shape", None) == ()
        status = Outcome(int(self.status)).name if is_one else describe(self.status)
        shown = (f"{name}={describe(getattr(self, name))}" for name in ("log_evidence", "mean", "num_steps"))
        return f"SamplerResult({', '.join(shown)}, status={status})"
