"""Linear Gaussian models with a scalar state."""

import functools

from jaxpf.statespace.constraints import interval, positive
from jaxpf.statespace.families.linear import linear_gaussian
from jaxpf.statespace.model import Model


@functools.cache
def ar1() -> Model:
    """AR(1) plus noise: x' ~ N(phi x, sigma_x^2) from x = 0, and y ~ N(x, sigma_y^2).

    The parameters are ``phi``, and ``sigma_x`` and ``sigma_y``, which default to 1.
    """
    return linear_gaussian(
        initial_mean=0.0,
        initial_covariance=0.0,
        transition_matrix=lambda params, ctx: params["phi"],
        transition_covariance=lambda params, ctx: params["sigma_x"] ** 2,
        observation_matrix=1.0,
        observation_covariance=lambda params, ctx: params["sigma_y"] ** 2,
        constraints={"phi": interval(-1, 1), "sigma_x": positive, "sigma_y": positive},
        defaults={"sigma_x": 1.0, "sigma_y": 1.0},
    )


def local_level(initial_mean: float, initial_variance: float | None = None) -> Model:
    """A random walk plus noise: x' ~ N(x, level_variance dt), and y ~ N(x, observation_variance).

    The level starts at N(initial_mean, initial_variance). Left out, that variance is the
    observation's. So to start from no knowledge, pass the first observation as ``initial_mean``
    and filter the others.
    """
    return _local_level(float(initial_mean), None if initial_variance is None else float(initial_variance))


@functools.lru_cache(maxsize=64)
def _local_level(initial_mean: float, initial_variance: float | None) -> Model:
    return linear_gaussian(
        initial_mean=initial_mean,
        initial_covariance=lambda params, ctx: (
            params["observation_variance"] if initial_variance is None else initial_variance
        ),
        transition_matrix=1.0,
        transition_covariance=lambda params, ctx: params["level_variance"] * ctx.dt,
        observation_matrix=1.0,
        observation_covariance=lambda params, ctx: params["observation_variance"],
        constraints={"level_variance": positive, "observation_variance": positive},
    )
