"""The measles model of He, Ionides and King (2010), written the plain way for one particle."""

import functools
import math
from collections.abc import Sequence
from types import MappingProxyType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf import places, random
from jaxpf.base.alignment import square
from jaxpf.base.records import PyTree
from jaxpf.statespace.constraints import positive, simplex, unit_interval
from jaxpf.statespace.model import Context, Model

_DAYS = 365.25
_TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))
_TERM_SHARE = 0.7589
_SCHOOL_ENTRY = 251 / 365
_LOG_FLOOR = math.log(1e-18)
_SHARES = ("S0", "E0", "I0", "R0init")

LONDON_MEASLES_PARAMS = MappingProxyType(
    {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "mu": 0.02, "alpha": 0.976, "iota": 2.9}
    | {"rho": 0.488, "psi": 0.116, "sigmaSE": 0.0878, "amplitude": 0.554, "cohort": 0.557}
    | {"S0": 0.0297, "E0": 5.17e-5, "I0": 5.14e-5, "R0init": 0.97}
)
"""The estimates of He, Ionides and King (2010) for London, to give to `measles`."""


@functools.cache
def measles() -> Model:
    """SEIR with births, school terms and noisy transmission, in daily steps with time in years.

    It needs the covariates ``pop`` and ``birthrate`` (births a year, lagged to the age of starting
    school), which `pf.datasets.london_measles` has. A step of length h, at most 1 / 365.25, is::

        s = 1 + amplitude 0.2411 / 0.7589 in term, and 1 - amplitude in the holidays
        beta = R0 s (1 - exp(-(gamma + mu) h)) / h
        G ~ Gamma(shape = h / sigmaSE^2, scale = sigmaSE^2)
        lambda = beta (I + iota)^alpha / pop * G / h
        entrants ~ Poisson(birthrate ((1 - cohort) h + cohort [the step is on day 251]))

    The terms are days 7-100, 115-199, 252-300 and 308-356. Entrants join S. People move on from S, E
    and I at the rates lambda, sigma and gamma, and die at the rate mu, by `pf.random.euler_multinomial`.
    C counts those who moved on from I since the last report, and with m = rho C::

        y ~ DiscretisedNormal(mean = m, variance = m (1 - rho + psi^2 m))

    Each report's probability has 1e-18 added, so that no particle is impossible.

    Parameters of the model, with the paper's estimates for London, which `LONDON_MEASLES_PARAMS` holds:
        R0 (56.8): The basic reproduction number.
        sigma (28.9), gamma (30.4): The yearly rates of becoming infectious, and of recovery.
        mu (0.02): The yearly death rate.
        alpha (0.976): The mixing exponent; 1 is homogeneous mixing.
        iota (2.9): The mean number of infectious visitors.
        rho (0.488), psi (0.116): The share of cases reported, and the reports' overdispersion.
        sigmaSE (0.0878): The intensity of the noise on transmission.
        amplitude (0.554): The share by which transmission falls below its mean in the holidays.
        cohort (0.557): The share of a year's entrants who arrive on the first day of school.
        S0 (0.0297), E0 (5.17e-5), I0 (5.14e-5), R0init (0.97): The shares of ``pop`` in S, E, I and R at
            ``t0``. They are divided by their sum.

    Returns:
        A `Model` whose state has ``S``, ``E``, ``I`` and ``C``.

    References:
        He, Ionides and King (2010). Plug-and-play inference for disease dynamics: measles in large and
            small populations as a case study. Journal of the Royal Society Interface 7.

    >>> measles().constraints["rho"], LONDON_MEASLES_PARAMS["rho"]
    (interval(0, 1), 0.488)
    """
    return Model(
        initial=_initial,
        transition=functools.partial(_transition, None),
        log_observation=lambda y, x, params, ctx: jnp.logaddexp(_reports(x, params).log_prob(y), _LOG_FLOOR),
        sample_observation=lambda key, x, params, ctx: _reports(x, params).sample(key),
        constraints={
            **dict.fromkeys(["R0", "sigma", "gamma", "mu", "alpha", "iota", "psi", "sigmaSE"], positive),
            **dict.fromkeys(["rho", "amplitude", "cohort"], unit_interval),
            _SHARES: simplex,
        },
        max_dt=1 / _DAYS,
        accumulators=["C"],
    )


def coupled_measles(gravity: ArrayLike) -> Model:
    """`measles` in several towns, whose infections travel. It is a model for `block_filter`.

    The covariates, the state and the reports have a leading axis of towns, and each parameter is a number or
    has that axis too. With p_u = (I_u / pop_u)^alpha_u, town u's (I + iota)^alpha / pop gains

        g sum over v of V_uv (p_v - p_u) / pop_u.

    The parameter ``g`` is the strength of travel. At 0 the towns are a panel.

    Args:
        gravity: The matrix V, from `pf.places.gravity`.

    Returns:
        A `Model` like `measles`, with one value for each town in every entry of its state.

    References:
        Ionides, Ning and Wheeler (2024). An iterated block particle filter for inference on coupled dynamic
            systems with shared and unit-specific parameters. Statistica Sinica 34.

    >>> coupled_measles([[0, 1], [1, 0]]).constraints["g"]
    interval(0, inf)
    """
    # The shares are divided by their sum, and a vector of them by town is no simplex.
    constraints = {name: rule for name, rule in measles().constraints.items() if name != _SHARES}
    return measles().replace(
        transition=functools.partial(_transition, np.array(square(gravity, "gravity"), float)),
        constraints=constraints | dict.fromkeys(["g", *_SHARES], positive),
    )


def _initial(key: Array, params: PyTree, ctx: Context) -> PyTree:
    people = ctx.covariates["pop"] / sum(params[share] for share in _SHARES)
    return {name: jnp.round(people * params[f"{name}0"]) for name in "SEI"} | {"C": jnp.zeros_like(people)}


def _transition(gravity: np.ndarray | None, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
    dt = ctx.dt
    mu = params["mu"]
    season = ctx.phase(1.0)
    entry_day = jnp.abs(season - _SCHOOL_ENTRY) < dt / 2
    entering = ctx.covariates["birthrate"] * ((1 - params["cohort"]) * dt + params["cohort"] * entry_day)

    # Steps can start exactly on a term's first or last day, which rounding must not exclude.
    day = _DAYS * season
    terms = ((day > first - 1e-3) & (day < last + 1e-3) for first, last in _TERMS)
    in_term = functools.reduce(jnp.logical_or, terms)
    forcing = 1 + params["amplitude"] * jnp.where(in_term, (1 - _TERM_SHARE) / _TERM_SHARE, -1)
    beta = params["R0"] * forcing * -jnp.expm1(-(params["gamma"] + mu) * dt) / dt

    noise_key, birth_key, s_key, e_key, i_key = jax.random.split(key, 5)
    noise = random.gamma_white_noise(noise_key, jnp.broadcast_to(params["sigmaSE"], x["I"].shape), dt) / dt
    infectious_contacts = (x["I"] + params["iota"]) ** params["alpha"]
    if gravity is not None:
        visitors = params["g"] * places.exchange((x["I"] / ctx.covariates["pop"]) ** params["alpha"], gravity)
        infectious_contacts = jnp.maximum(infectious_contacts + visitors, 0)
    force = beta * infectious_contacts / ctx.covariates["pop"] * noise

    def leave(key: Array, name: str, rate: Array) -> Sequence[Array]:
        rates = [jnp.broadcast_to(each, force.shape) for each in (rate, mu)]
        return jnp.unstack(random.euler_multinomial(key, x[name], rates, dt), axis=-1)

    exposed, s_deaths = leave(s_key, "S", force)
    infectious, e_deaths = leave(e_key, "E", params["sigma"])
    recovered, i_deaths = leave(i_key, "I", params["gamma"])
    return {
        "S": x["S"] + random.poisson(birth_key, entering) - exposed - s_deaths,
        "E": x["E"] + exposed - infectious - e_deaths,
        "I": x["I"] + infectious - recovered - i_deaths,
        "C": x["C"] + recovered,
    }


def _reports(x: PyTree, params: PyTree) -> random.DiscretisedNormal:
    mean = params["rho"] * x["C"]
    variance = mean * (1 - params["rho"] + params["psi"] ** 2 * mean)
    # The root has no derivative at 0, where a small town often is.
    sd = jnp.where(mean == 0, 0, jnp.sqrt(jnp.where(mean == 0, 1, variance)))
    return random.DiscretisedNormal(mean, sd)
