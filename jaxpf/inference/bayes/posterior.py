"""What the Bayesian methods return."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpf.base.errors import ConvergenceWarning, warn
from jaxpf.base.export import as_arviz
from jaxpf.base.notebook import html_table
from jaxpf.base.records import PyTree, describe, record, static
from jaxpf.inference.bayes.mixing import effective_size, r_hat
from jaxpf.series import frames

_MAX_R_HAT = 1.05
_MIN_EFFECTIVE_SIZE = 100
# A summary's columns, with their formats.
_FIGURES = dict.fromkeys(("mean", "sd", "2.5%", "50%", "97.5%"), "11.4g") | {"ess": "11.0f", "r_hat": "11.3f"}


@record
class Sequential:
    """What was known after each observation.

    Attributes:
        samples: Equally weighted draws of the free parameters, with axes (time, chain, draw).
        log_evidence: The log of the marginal likelihood so far, from the mean over the chains.
        ess: The effective size of each chain's weighted points, with axes (time, chain).
    """

    samples: dict[str, PyTree]
    log_evidence: Array
    ess: Array


@record
class Posterior:
    """Draws from a posterior, with leading axes (chain, draw), and their diagnostics.

    R-hat is the square root of the variance of all the draws over that within a chain. The effective
    sample size is the number of draws over their integrated autocorrelation time. Both are found from
    chains that are split in half and rank-normalised.

    Attributes:
        samples: The free parameters by name, on the natural scale.
        r_hat: For each, how far the chains disagree. It should be under 1.05.
        ess: For each, the effective sample size of all the chains together.
        acceptance_rate: Each chain's share of accepted proposals.
        num_invalid: How often each chain met a NaN from the model or the prior, and rejected it.
        method: The function that made the draws.
        message: Any warnings about the draws; empty if there are none.
        interrupted: Whether Ctrl-C ended the run.
        warmup: From Markov chains, the draws before ``samples``.
        log_likelihood: From `pmmh`, the filter's estimate at each draw.
        paths: On request, a path of the hidden states for each draw.
        log_evidence: From `smc2`, the log of the marginal likelihood.
        log_evidence_error: Its Monte Carlo error, from the spread of the chains.
        history: From `smc2`, the posterior and the evidence after each observation.
        quasi_random: Whether the quasi-random filter ran.
        num_particles: From `pmmh` and `particle_gibbs`, the size of each filter.

    References:
        Vehtari, Gelman, Simpson, Carpenter and Burkner (2021). Rank-normalization, folding, and
        localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16(2).

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> posterior = pf.pmmh(key, model, {"phi": 0.0}, [1.0, 2.0], 20, log_prior=lambda params: 0.0)
    >>> posterior.summary().splitlines()[0]
    'pmmh: 4 chains of 1000 draws'
    >>> posterior.to_dataframe().shape
    (4000, 1)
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
    quasi_random: bool = static(default=False)
    num_particles: int | None = static(default=None)

    def summary(self) -> str:
        """A table of each parameter's mean, spread, quantiles, effective sample size and R-hat.

        Returns:
            Text to print. Under the table come the acceptance rate, any evidence, and any warnings.
        """
        chains, draws = self._size()
        figures = self._figures()
        width = max(map(len, _entries(self.samples, 2)))
        headings = "".join(f"{title:>11}" for title in _FIGURES)
        lines = [f"{self.method}: {chains} chains of {draws} draws", " " * width + headings]
        for label, own in figures.items():
            lines.append(f"{label:{width}}" + "".join(map(format, own, _FIGURES.values())))
        lines.append(f"Acceptance rate {np.mean(self.acceptance_rate):.2f}.")
        if self.log_evidence is not None:
            lines.append(f"Log evidence {self.log_evidence:.3f}, with error {self.log_evidence_error:.2g}.")
        return "\n".join(filter(None, [*lines, self.message]))

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table with a row for each draw.

        Returns:
            A column for each entry of the free parameters, indexed by ``chain`` and ``draw``.
        """
        axes = dict(zip(("chain", "draw"), map(np.arange, self._size()), strict=True))
        columns = {name: draws.ravel() for name, draws in _entries(self.samples, 2).items()}
        return frames.table(columns, frames.product_index(axes))

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, with any paths under the name "paths".

        Returns:
            What ``arviz.from_dict`` makes. From `pmmh`, its ``sample_stats`` hold the filter's estimates
            as ``log_likelihood_estimate``. ArviZ must be installed.
        """
        variables = self.samples | ({} if self.paths is None else {"paths": self.paths})
        statistics = {} if self.log_likelihood is None else {"log_likelihood_estimate": self.log_likelihood}
        return as_arviz(variables, statistics)

    def _size(self) -> tuple[int, ...]:
        return tuple(jax.tree.leaves(self.samples)[0].shape[:2])

    def _figures(self) -> dict[str, list[Any]]:
        """Each entry's `_FIGURES`; none before the first draw."""
        sizes, r_hats = _entries(self.ess, 0), _entries(self.r_hat, 0)
        figures = {}
        for label, draws in _entries(self.samples, 2).items():
            if draws.size:
                quantiles = np.quantile(draws, [0.025, 0.5, 0.975])
                figures[label] = [draws.mean(), draws.std(), *quantiles, sizes[label], r_hats[label]]
        return figures

    def _repr_html_(self) -> str | None:
        figures = self._figures()
        columns = np.array(list(figures.values()), float).reshape(-1, len(_FIGURES)).T
        return html_table(
            self, frames.table(dict(zip(_FIGURES, columns, strict=True)), {"parameter": list(figures)})
        )

    def __repr__(self) -> str:
        warning = f", message={self.message!r}" if self.message else ""
        figures = f"samples={describe(self.samples, 0)}, r_hat={describe(self.r_hat)}"
        return f"Posterior({self.method}, {figures}{warning})"


def make_posterior(samples: dict[str, PyTree], messages: Sequence[str], **fields: Any) -> Posterior:
    """Add the diagnostics, and warn of any sign that the draws are poor."""
    agreement = jax.tree.map(r_hat, jax.device_get(samples))
    sizes = jax.tree.map(effective_size, jax.device_get(samples))
    messages = list(messages)
    if invalid := int(np.sum(fields["num_invalid"])):
        messages.append(
            f"The model or the prior gave NaN {invalid} times, which counted as probability zero. Is a "
            "constraint missing?"
        )
    if apart := _failing(agreement, lambda value: value < _MAX_R_HAT):
        messages.append(f"R-hat is not under {_MAX_R_HAT} for {apart}: the chains disagree. Draw more.")
    elif few := _failing(sizes, lambda value: value >= _MIN_EFFECTIVE_SIZE):
        messages.append(f"The effective sample size is under {_MIN_EFFECTIVE_SIZE} for {few}. Draw more.")
    if messages and not fields["interrupted"]:
        warn(" ".join(messages), ConvergenceWarning)
    return Posterior(samples, agreement, sizes, message=" ".join(messages), **fields)


def _failing(figures: dict[str, PyTree], is_good: Callable[[np.ndarray], np.ndarray]) -> str:
    """The first few entries whose figures are not good."""
    labels = [label for label, value in _entries(figures, 0).items() if not is_good(value)]
    return ", ".join(labels[:5]) + (", ..." if len(labels) > 5 else "")


def _entries(tree: dict[str, PyTree], leading: int) -> dict[str, np.ndarray]:
    return frames.entries(tree, "params", leading)
