"""The problems for one particle in plain JAX, shared so that the JAX libraries do equal work."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from benchmarks import problems


class Functions(NamedTuple):
    params: dict[str, float]
    initial: Callable[..., Any]
    transition: Callable[..., Any]
    log_observation: Callable[..., Any]
    log_transition: Callable[..., Any] | None = None


_AR1 = Functions(
    problems.AR1,
    lambda key, params: jnp.zeros(()),
    lambda key, x, params: params["phi"] * x + jax.random.normal(key),
    lambda y, x, params: norm.logpdf(y, x),
    lambda x_next, x, params: norm.logpdf(x_next, params["phi"] * x),
)
MODELS = {
    "ar1": _AR1,
    "surface": _AR1,
    "smoothing": _AR1,
    "volatility": Functions(
        problems.VOLATILITY,
        lambda key, params: problems.stationary_sd(params) * jax.random.normal(key),
        lambda key, h, params: params["phi"] * h + params["sigma"] * jax.random.normal(key),
        lambda y, h, params: norm.logpdf(y, 0, params["beta"] * jnp.exp(h / 2)),
    ),
    "tracking": Functions(
        problems.TRACKING,
        lambda key, params: jax.random.normal(key, (4,)),
        lambda key, x, params: problems.MOTION @ x + problems.MOTION_ROOT @ jax.random.normal(key, (4,)),
        lambda y, x, params: norm.logpdf(y, x[:2], params["noise"]).sum(),
    ),
}


def sonar() -> tuple[Callable[..., Any], ...]:
    """The prior's sampler and density, and the log-likelihood."""
    design, sd = jnp.asarray(problems.sonar_design()), jnp.asarray(problems.SONAR_PRIOR_SD)
    return (
        lambda key: sd * jax.random.normal(key, sd.shape),
        lambda slopes: norm.logpdf(slopes, 0, sd).sum(),
        lambda slopes: jax.nn.log_sigmoid(design @ slopes).sum(),
    )


def compiled(problem: str, estimate: Callable[[jax.Array, Any], jax.Array]) -> Callable[[int], Any]:
    """Jit a function of a key and parameters, mapped over the grid for the surface."""
    if problem == "surface":
        run, params = jax.jit(jax.vmap(estimate, (None, 0))), {"phi": problems.SURFACE_PHI}
    else:
        run, params = jax.jit(estimate), MODELS[problem].params
    return lambda seed: run(jax.random.key(seed), params)
