"""What the Bayesian methods return."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpf.base.errors import ConvergenceWarning
from jaxpf.base.export import as_arviz
from jaxpf.base.records import PyTree, describe, record, static
from jaxpf.inference.bayes.mixing import effective_size, r_hat
from jaxpf.series import frames

_WORST_R_HAT = 1.05
_LEAST_EFFECTIVE_SIZE = 100


@record
class Sequential:
    """What was known after each observation.

    Attributes:
        samples: Equally weighted draws of the free parameters, with axes (time, chain, draw).
        log_evidence: The log of the marginal likelihood so far, from the mean over the chains.
        ess: The effective size of each chain's swarm, with axes (time, chain).
    """

    samples: dict[str, PyTree]
    log_evidence: Array
    ess: Array


@record
class Posterior:
    """Draws from a posterior. Their leading axes are (chain, draw).

    Attributes:
        samples: The free parameters by name, on the natural scale.
        r_hat: For each, how far the chains disagree. It should be under 1.05.
        ess: For each, the effective sample size of all the chains together.
        acceptance_rate: Each chain's share of accepted proposals.
        num_invalid: How often each chain met a NaN from the model or the prior, and rejected it.
        method: The function that made the draws.
        message: Why the draws are in doubt; empty if they are not.
        interrupted: Whether Ctrl-C ended the run.
        warmup: From Markov chains, the draws before ``samples``.
        log_likelihood: From `pmmh`, the filter's estimate at each draw.
        paths: On request, a path of the hidden states for each draw.
        log_evidence: From `smc2`, the log of the marginal likelihood.
        log_evidence_error: Its Monte Carlo error, from the spread of the chains.
        history: From `smc2`, the posterior and the evidence after each observation.
    """

    samples: dict[str, PyTree]
    r_hat: dict[str, PyTree]
    ess: dict[str, PyTree]
    acceptance_rate: Array
    num_invalid: Array
    method: str = static()
    message: str = static()
    interrupted: bool = static()
    warmup: dict[str, PyTree] | None = None
    log_likelihood: Array | None = None
    paths: PyTree = None
    log_evidence: Array | None = None
    log_evidence_error: Array | None = None
    history: Sequential | None = None

    def summary(self) -> str:
        """A table of each parameter's mean, spread, quantiles, effective sample size and R-hat."""
        chains, draws = self._size()
        rows = list(
            zip(_entries(self.samples, 2), _entries(self.ess, 0), _entries(self.r_hat, 0), strict=True)
        )
        width = max(len(row[0][0]) for row in rows)
        headings = "".join(f"{title:>11}" for title in ("mean", "sd", "2.5%", "50%", "97.5%", "ess", "r_hat"))
        lines = [f"{self.method}: {chains} chains of {draws} draws", " " * width + headings]
        for (label, values), (_, size), (_, agreement) in rows if draws else ():
            figures = values.mean(), values.std(), *np.quantile(values, [0.025, 0.5, 0.975])
            lines.append(
                f"{label:{width}}{''.join(f'{x:11.4g}' for x in figures)}{size:11.0f}{agreement:11.3f}"
            )
        lines.append(f"Acceptance rate {np.mean(self.acceptance_rate):.2f}.")
        if self.log_evidence is not None:
            lines.append(f"Log evidence {self.log_evidence:.3f}, with error {self.log_evidence_error:.2g}.")
        return "\n".join(filter(None, [*lines, self.message]))

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each draw."""
        axes = dict(zip(("chain", "draw"), map(np.arange, self._size()), strict=True))
        return frames.table(
            {name: draws.ravel() for name, draws in _entries(self.samples, 2)}, frames.product_index(axes)
        )

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, with any paths under the name "paths"."""
        variables = self.samples | ({} if self.paths is None else {"paths": self.paths})
        statistics = {} if self.log_likelihood is None else {"log_likelihood_estimate": self.log_likelihood}
        return as_arviz(variables, statistics)

    def _size(self) -> tuple[int, ...]:
        return tuple(jax.tree.leaves(self.samples)[0].shape[:2])

    def __repr__(self) -> str:
        doubt = f", message={self.message!r}" if self.message else ""
        figures = f"samples={describe(self.samples, 0)}, r_hat={describe(self.r_hat)}"
        return f"Posterior({self.method}, {figures}{doubt})"


def make_posterior(samples: dict[str, PyTree], doubts: Sequence[str], depth: int, **fields: Any) -> Posterior:
    """Add the diagnostics, and warn the caller, so many calls up, of any doubt."""
    on_host = jax.device_get(samples)
    agreement, sizes = jax.tree.map(r_hat, on_host), jax.tree.map(effective_size, on_host)
    doubts = list(doubts)
    if invalid := int(np.sum(fields["num_invalid"])):
        doubts.append(
            f"The model or the prior gave NaN {invalid} times, which counted as probability zero. Is a "
            "constraint missing?"
        )
    if apart := [label for label, value in _entries(agreement, 0) if not value < _WORST_R_HAT]:
        doubts.append(
            f"R-hat is not under {_WORST_R_HAT} for {_some(apart)}: the chains disagree. Draw more."
        )
    elif few := [label for label, value in _entries(sizes, 0) if not value >= _LEAST_EFFECTIVE_SIZE]:
        doubts.append(
            f"The effective sample size is under {_LEAST_EFFECTIVE_SIZE} for {_some(few)}. Draw more."
        )
    if doubts and not fields["interrupted"]:
        warnings.warn(" ".join(doubts), ConvergenceWarning, stacklevel=2 + depth)
    return Posterior(samples, agreement, sizes, message=" ".join(doubts), **fields)


def _some(labels: list[str]) -> str:
    return ", ".join(labels[:5]) + (", ..." if len(labels) > 5 else "")


def _entries(tree: dict[str, PyTree], leading: int) -> Iterable[tuple[str, np.ndarray]]:
    return frames.entries(tree, "params", leading).items()
