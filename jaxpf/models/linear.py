"""Linear Gaussian models with a scalar state."""

import functools

from jaxpf.statespace.constraints import interval, positive
from jaxpf.statespace.families.linear import linear_gaussian
from jaxpf.statespace.model import Model


@functools.cache
def ar1() -> Model:
    """AR(1) plus noise: x' ~ N(phi x, sigma_x^2) from x = 0, and y ~ N(x, sigma_y^2).

    It takes one step for each observation. `pf.exact.kalman_filter` solves it exactly, which makes it
    the usual test of a particle method.

    Parameters of the model:
        phi: The autocorrelation of the state, in (-1, 1) when it is fitted.
        sigma_x: The standard deviation of the state's noise; 1 by default.
        sigma_y: The standard deviation of the observation's noise; 1 by default.

    Returns:
        A `Model` with a scalar state, and every sampler and density.

    >>> ar1().defaults
    {'sigma_x': 1.0, 'sigma_y': 1.0}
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

    The level starts at N(initial_mean, initial_variance). To start from no knowledge, pass the first
    observation as ``initial_mean``, leave the variance out, and filter the other observations.

    Args:
        initial_mean: The level's mean at ``t0``.
        initial_variance: The level's variance at ``t0``; by default, the parameter ``observation_variance``.

    Parameters of the model:
        level_variance: The variance that the level gains in one unit of time.
        observation_variance: The variance of the observation's noise.

    Returns:
        A `Model` that `pf.exact.kalman_filter` solves exactly.

    References:
        Durbin and Koopman (2012). Time Series Analysis by State Space Methods, 2nd edition. Oxford
            University Press.

    >>> import jaxpf as pf
    >>> flow = pf.datasets.nile().values
    >>> params = {"level_variance": 1469.1, "observation_variance": 15099.0}
    >>> round(float(pf.exact.kalman_filter(local_level(flow[0]), params, flow[1:]).log_likelihood), 1)
    -632.5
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
