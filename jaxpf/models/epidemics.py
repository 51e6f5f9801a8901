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

    A share ``susceptible`` (1 by default) of the population starts in S, and ``infected`` (1)
    people in I. Reports have mean ``rho`` times the moves from I to R since the last one, and
    negative binomial size ``k``. ``kind`` is as in `compartment_model`.
    """
    return _epidemic(population, max_dt, kind, latent=False)


@functools.lru_cache(maxsize=32)
def seir(population: int, max_dt: float, kind: str = "binomial") -> Model:
    """As `sir`, but the infected first wait in E, which they leave at the rate ``sigma``."""
    return _epidemic(population, max_dt, kind, latent=True)


def _epidemic(population: int, max_dt: float, kind: str, *, latent: bool) -> Model:
    if not population > 0:
        raise ValueError(f"`population` must be positive, not {population}.")

    def susceptible(params: PyTree, ctx: Context) -> Array:
        return jnp.minimum(params["susceptible"] * population, population - params["infected"])

    def recovered(params: PyTree, ctx: Context) -> Array:
        return jnp.maximum(population - params["infected"] - susceptible(params, ctx), 0)

    return compartment_model(
        {"S": susceptible, "I": "infected", "R": recovered} | ({"E": 0} if latent else {}),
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
