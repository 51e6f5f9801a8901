"""Panels: a simulated one with an exact answer, and measles in twenty towns."""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxpf as pf
from validation.common import Outcome, at_least, at_most, reported, within, within_errors
from validation.data import reference_file

KEY = jax.random.key(0)
GOMPERTZ_PARAMS = {"r": 0.1, "sigma": 0.1, "tau": 0.1}

GOMPERTZ = pf.Model(
    initial=lambda key, params, ctx: jnp.ones(()),
    transition=lambda key, x, params, ctx: (
        x ** jnp.exp(-params["r"]) * jnp.exp(params["sigma"] * jax.random.normal(key))
    ),
    log_observation=lambda y, x, params, ctx: norm.logpdf(jnp.log(y), jnp.log(x), params["tau"]) - jnp.log(y),
    sample_observation=lambda key, x, params, ctx: x * jnp.exp(params["tau"] * jax.random.normal(key)),
    constraints=dict.fromkeys(GOMPERTZ_PARAMS, pf.positive),
)
LOG_GOMPERTZ = pf.models.linear_gaussian(
    initial_mean=0.0,
    initial_covariance=0.0,
    transition_matrix=lambda params, ctx: jnp.exp(-params["r"]),
    transition_covariance=lambda params, ctx: params["sigma"] ** 2,
    observation_matrix=1.0,
    observation_covariance=lambda params, ctx: params["tau"] ** 2,
    constraints=GOMPERTZ.constraints,
)


def gompertz_start(panel: pf.Panel) -> dict:
    return {"r": 0.3, "sigma": 0.2, "tau": pf.Each(dict.fromkeys(panel, 0.2))}


def _averaged(
    model: pf.Model, params: dict, panel: pf.Panel, count: int, replicates: int
) -> tuple[float, float]:
    """The log-likelihood and its error: a surface of one point averages member by member."""
    name = next(name for name, value in params.items() if not isinstance(value, pf.Each))
    grid = {name: [params[name]]}
    found = pf.likelihood_surface(KEY, model, params, panel, count, grid=grid, replicates=replicates)
    return found.log_likelihood[0], found.standard_error[0]


def gompertz_panel() -> Iterator[Outcome]:
    panel = pf.read_panel(reference_file("reference/panel_gompertz.csv"), by="unit")
    logs = pf.Panel({name: np.log(series.values) for name, series in panel.items()})
    jacobian = sum(series.values.sum() for series in logs.values())
    estimate, error = _averaged(GOMPERTZ, GOMPERTZ_PARAMS, panel, 2000, 20)
    yield within_errors("log-likelihood at the truth", 2255.047, estimate, error, cap=0.5)
    exact = pf.exact.mle(LOG_GOMPERTZ, gompertz_start(panel), logs)
    yield within("pf.exact.mle", 2281.740, exact.log_likelihood - jacobian, 0.005)
    began = time.perf_counter()
    fit = pf.mle(KEY, GOMPERTZ, gompertz_start(panel), panel)
    yield reported("pf.mle's seconds", time.perf_counter() - began)
    reached = pf.exact.kalman_filter(LOG_GOMPERTZ, fit.params, logs).log_likelihood - jacobian
    yield within("exact log-likelihood at its 52 estimates", 2281.740, reached, 1)
    yield within("its own log-likelihood", 2281.740, fit.log_likelihood, 1, fit.log_likelihood_error)
    yield at_least("converged", 1, fit.converged)
    ratios = fit.to_dataframe()["standard_error"] / exact.to_dataframe()["standard_error"]
    yield at_most("largest relative error of a standard error", 0.25, np.abs(ratios - 1).max())


def twenty_towns() -> Iterator[Outcome]:
    params = pf.datasets.twenty_towns_params() | {"mu": 0.02}
    estimate, error = _averaged(pf.models.measles(), params, pf.datasets.twenty_towns(), 10_000, 4)
    yield within("4 runs of 10,000 particles", -40345.7, estimate, 15, error)
