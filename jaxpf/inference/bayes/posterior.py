"""What the Bayesian methods return."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpf.base.checks import call_traced, require_count
from jaxpf.base.display import describe, html_table
from jaxpf.base.errors import ConvergenceWarning, warn
from jaxpf.base.export import as_arviz
from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree, record, rows, static
from jaxpf.filters.options import Filter
from jaxpf.inference.bayes.laws import Laws
from jaxpf.inference.bayes.mixing import MAX_R_HAT, effective_size, r_hat, tail_size
from jaxpf.inference.bayes.predictive import Predictive, predict
from jaxpf.inference.bayes.prior import Prior, draw_from_laws
from jaxpf.series import frames
from jaxpf.series.panel import Panel
from jaxpf.series.series import as_series
from jaxpf.tracing.keys import as_key, root_seed

_MIN_EFFECTIVE_SIZE = 100
# A summary's columns, with their formats.
_FIGURES = dict.fromkeys(("mean", "sd", "2.5%", "50%", "97.5%"), "11.4g")
_FIGURES |= {"ess": "11.0f", "r_hat": "11.3f", "ess_tail": "11.0f"}
_ONE_STEP = (
    "Estimates of log p(y[t] | y[:t], parameters). They are not log p(y[t] | the other y, parameters), so "
    "arviz.loo and arviz.waic do not give leave-one-out scores from them."
)


class Source(NamedTuple):
    """What a posterior was made from. It holds the user's functions, so it is kept beside the pytree."""

    prior: Prior
    data: PyTree
    copies: np.ndarray | None = None
    """If the draws were resampled, the original of each."""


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
    chains that are split in half and rank-normalised. Draws from importance sampling are independent but for
    their repeats, which the effective sizes count.

    `derive`, `predict` and `sample_prior` need the model, which a copy by pickle or ``jax.tree.map`` lacks.

    Attributes:
        samples: The free parameters by name, on the natural scale.
        r_hat: For each, how far the chains disagree. It should be under 1.05.
        ess: For each, the effective sample size of all the chains together.
        acceptance_rate: Each chain's share of accepted proposals, or of draws that are no repeat.
        num_invalid: How often the model or the prior gave NaN, which was rejected: by chain, or from
            `posterior` among its independent draws. A point that the prior all but rules out is not counted.
        method: The function that made the draws.
        message: Any warnings about the draws; empty if there are none.
        interrupted: Whether Ctrl-C ended the run.
        warmup: From Markov chains, the draws before ``samples``.
        log_likelihood: From `posterior` and `pmmh`, the filter's estimate at each draw.
        paths: On request, a path of the hidden states for each draw.
        log_evidence: From `posterior` and `smc2`, the log of the marginal likelihood.
        log_evidence_error: Its Monte Carlo error.
        history: From `smc2`, the posterior and the evidence after each observation.
        quasi_random: Whether the quasi-random filter ran.
        num_particles: The size of each filter; None if the likelihood was exact.
        filter: Its options, to give to other functions as ``filter``.
        ess_tail: For each parameter, the effective sample size of its 5% and 95% quantiles: the lesser.
        converged: Whether the run ended by itself, and no diagnostic of its draws failed.
        sampler: From `posterior`, "importance sampling", or "MCMC" if that could not serve.
        pareto_k: From `posterior`, the shape of the importance weights' tail. Over 0.7 they are unreliable,
            and MCMC makes the draws instead.
        num_evaluations: From `posterior`, how many likelihoods it took, apart from the choice of filter.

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
    filter: Filter | None = static(default=None)
    ess_tail: dict[str, PyTree] | None = None
    converged: bool = static(default=False)
    sampler: str | None = static(default=None)
    pareto_k: Array | None = None
    num_evaluations: int | None = static(default=None)
    _unread: tuple[str, ...] = static(default=())
    """The hyperparameters and derived quantities, which a forecast must not give to the model."""

    def summary(self) -> str:
        """A table of each parameter's mean, spread, quantiles, effective sample sizes and R-hat.

        Returns:
            Text to print. Under the table come the sampler, the filter, any evidence, and any warnings.
        """
        chains, draws = self._size()
        figures = self._figures()
        width = max(map(len, _entries(self.samples, 2)))
        headings = "".join(f"{title:>11}" for title in _FIGURES)
        lines = [f"{self.method}: {chains} chains of {draws} draws", " " * width + headings]
        for label, own in figures.items():
            lines.append(f"{label:{width}}" + "".join(map(format, own, _FIGURES.values())))
        verdict = f"{'Converged' if self.converged else 'Not converged'}."
        if self.sampler == "importance sampling":
            lines.append(f"{verdict} Importance sampling, with Pareto k {self.pareto_k:.2f}.")
        else:
            reason = " Importance sampling could not serve, so the draws are by MCMC." * bool(self.sampler)
            lines.append(f"{verdict}{reason} Acceptance rate {np.mean(self.acceptance_rate):.2f}.")
        if self.filter is not None:
            lines.append(f"The likelihoods are from {self.num_particles:,} particles and {self.filter}.")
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

    def derive(self, function: Callable[[PyTree], Mapping[str, PyTree]]) -> "Posterior":
        """Add quantities that follow from the parameters, such as a reproduction number.

        Args:
            function: ``(params) -> {name: value}``, for one draw. It sees the fixed parameters too.

        Returns:
            A copy with those among its ``samples``, and their diagnostics.
        """
        source = self._made_from("derive")

        def of_draw(draw: dict[str, PyTree]) -> Mapping[str, PyTree]:
            return call_traced("The derived quantities", function, updated(source.prior.target.params, draw))

        found = jax.vmap(jax.vmap(of_draw))(self.samples)
        if not isinstance(found, Mapping) or found.keys() & self.samples.keys():
            raise ValueError(f"`function` must return a dict of new names, not {describe(found, 0)}.")
        wider = dataclasses.replace(self, samples={**self.samples, **found}, _unread=(*self._unread, *found))
        return _diagnosed(wider, source)

    def predict(self, key: Array, num_draws: int = 500, num_particles: int | None = None) -> Predictive:
        """Draw the hidden states, and new observations of them, with the parameters' uncertainty.

        Each draw of the parameters gets a filter, and one path is traced back from it. For later times, give
        this posterior to `forecast`.

        Args:
            key: A JAX random key.
            num_draws: How many of the draws to use, evenly spaced.
            num_particles: The size of a bootstrap filter to use. By default, a precise filter is chosen.

        Returns:
            A `Predictive`, with leading axes (draw, time).
        """
        target, total = self._made_from("predict").prior.target, math.prod(self._size())
        if not 0 < require_count(num_draws, "num_draws") <= total:
            raise ValueError(f"`num_draws` is {num_draws}, and this posterior has {total} draws.")
        kept = np.arange(num_draws) * total // num_draws
        free = {name: self.samples[name] for name in target.transform.names}
        draws = jax.tree.map(
            lambda leaf: np.reshape(leaf, (total, *leaf.shape[2:]))[kept], jax.device_get(free)
        )
        return predict(root_seed(as_key(key)), target, draws, num_particles)

    def sample_prior(self, key: Array, num_draws: int = 1000) -> dict[str, PyTree]:
        """Draw from the ``prior`` that made this posterior, inside the model's constraints.

        Args:
            key: A JAX random key.
            num_draws: How many.

        Returns:
            The free parameters by name, with the draws along a first axis.
        """
        prior = self._made_from("sample_prior").prior
        if not isinstance(prior.function, Laws):
            raise ValueError("A `log_prior` cannot be drawn from. Give distributions, as `prior`.")
        count = require_count(num_draws, "num_draws")
        return prior.target.free_values(draw_from_laws(root_seed(as_key(key)), prior, count)[0])

    def to_arviz(self, *, predictive: bool | None = None) -> Any:
        """The draws as ArviZ holds them, with any paths under the name "paths".

        Args:
            predictive: Whether to run `predict` for every draw, with a fixed key, and add what it gives. By
                default it does if the prior was given as ``prior``.

        Returns:
            What ``arviz.from_dict`` makes, with the data as "y" in ``observed_data``, and any draws of the
            ``prior``. Its ``sample_stats`` hold the filter's estimates as ``log_likelihood_estimate``.
            `predict` adds "states" and "y" to ``posterior_predictive``, and "one_step_ahead" to
            ``log_likelihood``. ArviZ must be installed.
        """
        variables = self.samples | ({} if self.paths is None else {"paths": self.paths})
        statistics = {} if self.log_likelihood is None else {"log_likelihood_estimate": self.log_likelihood}
        groups: dict[str, PyTree] = {}
        key, (prior, data, _) = jax.random.key(0), vars(self).get("_source", (None, None, None))
        if isinstance(data, Panel):
            groups["observed_data"] = {"y": {name: series.values for name, series in data.items()}}
        elif data is not None:
            groups["observed_data"] = {"y": as_series(data).values}
        if has_laws := prior is not None and isinstance(prior.function, Laws):
            groups["prior"] = rows(self.sample_prior(key), None)
        if has_laws if predictive is None else predictive:
            found = self.predict(key, math.prod(size := self._size()))
            found = jax.tree.map(lambda leaf: leaf.reshape(*size, *leaf.shape[1:]), found)
            groups["posterior_predictive"] = {"y": found.observations, "states": found.states}
            groups["log_likelihood"] = {"one_step_ahead": found.conditional_log_likelihoods}
        exported = as_arviz(variables, statistics, **groups)
        if "log_likelihood" in groups:
            exported["log_likelihood"].attrs["description"] = _ONE_STEP
        return exported

    def _made_from(self, method: str) -> Source:
        if "_source" not in vars(self):
            raise ValueError(f"`{method}` needs the model, and this copy of the posterior has lost it.")
        return vars(self)["_source"]

    def __getstate__(self) -> dict[str, Any]:
        """The functions of a model and of a filter may not pickle."""
        return {name: value for name, value in vars(self).items() if name not in ("_source", "filter")}

    def _size(self) -> tuple[int, ...]:
        return tuple(jax.tree.leaves(self.samples)[0].shape[:2])

    def _figures(self) -> dict[str, list[Any]]:
        """Each entry's `_FIGURES`; none before the first draw."""
        diagnostics = [_entries(each or {}, 0) for each in (self.ess, self.r_hat, self.ess_tail)]
        figures = {}
        for label, draws in _entries(self.samples, 2).items():
            if draws.size:
                quantiles = np.quantile(draws, [0.025, 0.5, 0.975])
                figures[label] = [draws.mean(), draws.std(), *quantiles]
                figures[label] += [each.get(label, np.nan) for each in diagnostics]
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


def make_posterior(
    samples: dict[str, PyTree], messages: Sequence[str], source: Source, **fields: Any
) -> Posterior:
    """Add the diagnostics, and warn of any sign that the draws are poor."""
    entries, varied = named(source.prior.target.params), source.prior.target.problem.varied
    unread = tuple(name for name in samples if not any(entries.holds(outer, name) for outer in varied))
    result = _diagnosed(Posterior(samples, {}, {}, message="", _unread=unread, **fields), source)
    messages, sizes = list(messages), jax.tree.map(np.minimum, result.ess, result.ess_tail)
    if not result._size()[1]:
        messages.append("There are no draws.")
    elif apart := _failing(result.r_hat, lambda value: value < MAX_R_HAT):
        messages.append(f"R-hat is not under {MAX_R_HAT} for {apart}: the chains disagree. Draw more.")
    elif few := _failing(sizes, lambda value: value >= _MIN_EFFECTIVE_SIZE):
        messages.append(f"The effective sample size is under {_MIN_EFFECTIVE_SIZE} for {few}. Draw more.")
    converged = not (messages or result.interrupted)
    if invalid := int(np.sum(result.num_invalid)):
        fault = f"The model or the prior gave NaN {invalid} times, which counted as probability zero."
        messages.append(f"{fault} Is a constraint missing?")
    if messages and not result.interrupted:
        warn(" ".join(messages), ConvergenceWarning)
    return _with_source(dataclasses.replace(result, message=" ".join(messages), converged=converged), source)


def _diagnosed(result: Posterior, source: Source) -> Posterior:
    """A copy with the diagnostics of its samples."""
    draws = jax.device_get(result.samples)
    bulk, tail = (
        jax.tree.map(partial(size, copies=source.copies), draws) for size in (effective_size, tail_size)
    )
    figures = {"r_hat": jax.tree.map(r_hat, draws), "ess": bulk, "ess_tail": tail}
    return _with_source(dataclasses.replace(result, **figures), source)


def _with_source(result: Posterior, source: Source) -> Posterior:
    vars(result)["_source"] = source
    return result


def _failing(figures: dict[str, PyTree], is_good: Callable[[np.ndarray], np.ndarray]) -> str:
    """The first few entries whose figures are not good."""
    labels = [label for label, value in _entries(figures, 0).items() if not is_good(value)]
    return ", ".join(labels[:5]) + (", ..." if len(labels) > 5 else "")


def _entries(tree: dict[str, PyTree], leading: int) -> dict[str, np.ndarray]:
    return frames.entries(tree, "params", leading)
