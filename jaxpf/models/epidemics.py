"""SIR and SEIR epidemics, observed through negative binomial reports."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxpf import random
from jaxpf.base.records import PyTree
from jaxpf.statespace.constraints import positive, unit_interval
from jaxpf.statespace.families.compartments import compartment_model
from jaxpf.statespace.families.flows import Flow
from jaxpf.statespace.model import Context, Model


@functools.lru_cache(maxsize=32)
def sir(population: int, max_dt: float, kind: str = "binomial") -> Model:
    """A closed epidemic: S to I at the rate ``beta`` I / population, and I to R at ``gamma``.

    On average, with ``cases`` counting the moves from I to R since the last report::

        dS/dt = -beta S I / N
        dI/dt = beta S I / N - gamma I
        dR/dt = gamma I
        y ~ NegativeBinomial(mean = rho cases, size = k)

    Args:
        population: The number of people, N.
        max_dt: The longest step, in the series' unit of time, which is also that of the rates.
        kind: ``"binomial"``, ``"diffusion"`` or ``"skeleton"``, as in `compartment_model`.

    Parameters of the model:
        beta: The rate of infectious contacts. The basic reproduction number is beta / gamma.
        gamma: The rate of recovery.
        rho: The share of cases that are reported.
        k: The reports' size: their variance is mean + mean^2 / k.
        susceptible: The share of people in S at ``t0``; 1 by default, for all but the infected.
        infected: The number in I at ``t0``; 1 by default. The rest start in R.

    Returns:
        A `Model` whose state has ``S``, ``I``, ``R`` and ``cases``.

    References:
        Kermack and McKendrick (1927). A contribution to the mathematical theory of epidemics.
            Proceedings of the Royal Society A 115.

    >>> sir(population=10_000, max_dt=0.25).defaults
    {'susceptible': 1.0, 'infected': 1.0}
    """
    return _epidemic(population, max_dt, kind, latent=False)


@functools.lru_cache(maxsize=32)
def seir(population: int, max_dt: float, kind: str = "binomial") -> Model:
    """As `sir`, but the infected first wait in E, which they leave at the rate ``sigma``.

    E starts empty. On average, with ``cases`` counting the moves from I to R since the last report::

        dS/dt = -beta S I / N
        dE/dt = beta S I / N - sigma E
        dI/dt = sigma E - gamma I
        dR/dt = gamma I
        y ~ NegativeBinomial(mean = rho cases, size = k)

    Args:
        population: The number of people, N.
        max_dt: The longest step, in the series' unit of time, which is also that of the rates.
        kind: ``"binomial"``, ``"diffusion"`` or ``"skeleton"``, as in `compartment_model`.

    Parameters of the model:
        sigma: The rate of becoming infectious: 1 / sigma is the mean latent period.
        beta, gamma, rho, k, susceptible, infected: As in `sir`.

    Returns:
        A `Model` whose state has ``S``, ``E``, ``I``, ``R`` and ``cases``.

    >>> seir(population=10_000, max_dt=0.25).constraints["sigma"]
    interval(0, inf)
    """
    return _epidemic(population, max_dt, kind, latent=True)


def _epidemic(population: int, max_dt: float, kind: str, *, latent: bool) -> Model:
    if not population > 0:
        raise ValueError(f"`population` must be positive, not {population}.")

    def susceptible(params: PyTree, ctx: Context) -> Array:
        return jnp.minimum(params["susceptible"] * population, population - params["infected"])

    def recovered(params: PyTree, ctx: Context) -> Array:
        return jnp.maximum(population - params["infected"] - susceptible(params, ctx), 0)

    return compartment_model(
        {"S": susceptible, "I": "infected", "R": recovered, **({"E": 0} if latent else {})},
        [
            Flow("S", "E" if latent else "I", lambda x, params, ctx: params["beta"] * x["I"] / population),
            *([Flow("E", "I", "sigma")] if latent else []),
            Flow("I", "R", "gamma", count="cases"),
        ],
        lambda x, params, ctx: random.NegativeBinomial(params["rho"] * x["cases"], params["k"]),
        max_dt=max_dt,
        kind=kind,
        constraints=dict.fromkeys(["beta", "gamma", "k", "infected"] + ["sigma"] * latent, positive)
        | dict.fromkeys(["rho", "susceptible"], unit_interval),
        defaults={"susceptible": 1, "infected": 1},
    )
