"""Compartment models of epidemics, observed through negative binomial reports.

`sir` and `seir` are closed epidemics with fixed rates. In `outbreak` and `outbreak_by_age`, births make the
outbreaks recur, and the contact rate and the reporting fraction drift, as in Li, Doroshenko and Osgood
(2018). Rates are for one unit of the series' time.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpf import random
from jaxpf.base.records import PyTree
from jaxpf.series.grid import every
from jaxpf.statespace.constraints import interval, positive, unit_interval
from jaxpf.statespace.families.compartments import Kind, RandomWalk, compartment_model
from jaxpf.statespace.families.flows import Flow, Quantity
from jaxpf.statespace.model import Context, Model

_DRIFTS = {"beta": RandomWalk("beta_sd"), "rho": RandomWalk("rho_sd", "logit")}
_POSITIVE = ("beta", "sigma", "gamma", "k", "birth_rate", "imports", "infected", "beta_sd", "rho_sd")
_CONSTRAINTS = (
    dict.fromkeys(_POSITIVE, positive)
    | dict.fromkeys(["rho", "susceptible"], unit_interval)
    | {"noise": positive, "amplitude": interval(-1, 1)}
)
_DEFAULTS = {"imports": 1.0, "infected": 10.0, "noise": 0.0, "amplitude": 0.0, "peak": 0.0}
# A report can come when the model has no case, as from a visitor or a late form.
_STRAY_REPORTS = 0.1


@functools.lru_cache(maxsize=32)
def sir(population: int, max_dt: float, kind: Kind = "binomial") -> Model:
    """The SIR model of a closed epidemic: S to I at the rate ``beta`` I / N, and I to R at ``gamma``.

    On average, with ``cases`` counting the moves from I to R since the last report::

        dS/dt = -beta S I / N
        dI/dt = beta S I / N - gamma I
        dR/dt = gamma I
        y ~ NegativeBinomial(mean = rho cases, size = k)

    Args:
        population: The number of people, N.
        max_dt: The longest step, in the series' unit of time, which is also that of the rates.
        kind: As in `compartment_model`, such as ``"gillespie"`` or ``"ode"``.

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
def seir(population: int, max_dt: float, kind: Kind = "binomial") -> Model:
    """The SEIR model: `sir` with a latent compartment E, which the infected leave at the rate ``sigma``.

    E starts empty. On average, with ``cases`` counting the moves from I to R since the last report::

        dS/dt = -beta S I / N
        dE/dt = beta S I / N - sigma E
        dI/dt = sigma E - gamma I
        dR/dt = gamma I
        y ~ NegativeBinomial(mean = rho cases, size = k)

    Args:
        population: The number of people, N.
        max_dt: The longest step, in the series' unit of time, which is also that of the rates.
        kind: As in `compartment_model`, such as ``"gillespie"`` or ``"ode"``.

    Parameters of the model:
        sigma: The rate of becoming infectious: 1 / sigma is the mean latent period.
        beta, gamma, rho, k, susceptible, infected: As in `sir`.

    Returns:
        A `Model` whose state has ``S``, ``E``, ``I``, ``R`` and ``cases``.

    >>> seir(population=10_000, max_dt=0.25).constraints["sigma"]
    interval(0, inf)
    """
    return _epidemic(population, max_dt, kind, latent=True)


def _epidemic(population: int, max_dt: float, kind: Kind, *, latent: bool) -> Model:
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


@functools.lru_cache(maxsize=32)
def outbreak(population: int, max_dt: float, year: float = 1.0, kind: Kind = "binomial") -> Model:
    """SEIR with births and deaths, whose ``beta`` and ``rho`` take random walks.

    With N the population, and ``cases`` counting the moves from E to I since the last report::

        s = 1 + amplitude cos(2 pi (t / year - peak))
        lambda = beta s (I + imports) / N, times gamma white noise of intensity `noise`
        dS/dt = birth_rate (N - S) - lambda S
        dE/dt = lambda S - sigma E
        dI/dt = sigma E - gamma I
        dR/dt = gamma I - birth_rate R
        d log(beta) = beta_sd dW,  d logit(rho) = rho_sd dW'
        y ~ NegativeBinomial(mean = rho cases + 0.1, size = k)

    The four rates of change are the means of random flows. The 0.1 allows a report without a case.

    Args:
        population: The number of people, N.
        max_dt: The longest step, in the series' unit of time, which is also that of the rates.
        year: The length of a year in that unit.
        kind: As in `compartment_model`, such as ``"gillespie"`` or ``"ode"``.

    Parameters of the model:
        beta, rho: The contact rate and the share of cases reported, at ``t0``.
        beta_sd, rho_sd: The standard deviations of their walks over one unit of time.
        sigma, gamma: The rates of becoming infectious, and of recovery.
        birth_rate: Births for each person, and the death rate in S and R.
        k: The reports' size: their variance is mean + mean^2 / k.
        susceptible: The share of people in S at ``t0``.
        infected: The number in each of E and I at ``t0``; 10 by default.
        imports: The mean number of infectious visitors; 1 by default.
        noise: The intensity of the noise on transmission; 0 by default.
        amplitude, peak: The season's strength, and the fraction of the year at its peak; 0 by default.

    Returns:
        A `Model` whose state has ``S``, ``E``, ``I``, ``R``, ``cases``, ``beta`` and ``rho``.

    References:
        Li, Doroshenko and Osgood (2018). Applying particle filtering in both aggregated and age-
            structured population compartmental models of pre-vaccination measles. PLOS ONE 13.

    >>> monthly = outbreak(population=860_000, max_dt=0.1, year=12)
    >>> monthly.defaults["imports"]
    1.0
    """

    def force(x: PyTree, params: PyTree, ctx: Context) -> Array:
        return _contact_rate(params, ctx, year) * (x["I"] + params["imports"]) / population

    return compartment_model(
        _compartments("", population, "susceptible", "infected"),
        [_births("S", population), *_infection("", force, "cases"), *_deaths("")],
        lambda x, params, ctx: _reports(x["cases"], params, "k"),
        max_dt=max_dt,
        kind=kind,
        drifts=_DRIFTS,
        constraints=_CONSTRAINTS,
        defaults=_DEFAULTS,
    )


@functools.lru_cache(maxsize=32)
def outbreak_by_age(
    population: int, max_dt: float, year: float = 1.0, child_share: float = 0.3, childhood: float = 15.0
) -> Model:
    """`outbreak` for children and adults, observed as ``{"total": count, "by_age": [children, adults]}``.

    ``total`` counts since the last observation. ``by_age`` counts since the last whole multiple of
    ``year``: make it NaN except at the ends of years. Each group has the flows of `outbreak`, with
    c = adult_contact and the forces of infection::

        on children: beta s (I_children + imports + c I_adults) / (child_share N)
        on adults: beta s c (I_children + imports + I_adults) / (child_share N)

    Children in S and R grow up at the rate 1 / (childhood year). Only adults die, at the rate
    birth_rate / (1 - child_share).

    Args:
        population: The number of people, N.
        max_dt: The longest step, in the series' unit of time, which is also that of the rates.
        year: The length of a year in that unit.
        child_share: The share of the population who are children at ``t0``.
        childhood: The mean length of childhood, in years.

    Parameters of the model, beside those of `outbreak`:
        adult_contact: The contact rate of a pair with an adult in it, relative to that of two children.
        k_age: The negative binomial size of the yearly counts.
        susceptible_adults: The share of adults in S at ``t0``. ``susceptible`` and ``infected`` are then
            the children's, and no adult is infected.

    Returns:
        A `Model` with compartments such as ``S_children`` and ``S_adults``.

    References:
        Li, Doroshenko and Osgood (2018). Applying particle filtering in both aggregated and age-
            structured population compartmental models of pre-vaccination measles. PLOS ONE 13.

    >>> outbreak_by_age(population=860_000, max_dt=0.1, year=12).accumulators["year_adults"]
    every(12, offset=0)
    """
    if not (0 < child_share < 1 and childhood > 0):
        raise ValueError(
            f"`child_share` must be in (0, 1) and `childhood` positive: {child_share}, {childhood}."
        )

    def force_on(adults: bool) -> Callable[..., Array]:
        def force(x: PyTree, params: PyTree, ctx: Context) -> Array:
            children = (x["I_children"] + params["imports"]) * (params["adult_contact"] if adults else 1)
            infectious = children + params["adult_contact"] * x["I_adults"]
            return _contact_rate(params, ctx, year) * infectious / (child_share * population)

        return force

    def observation(x: PyTree, params: PyTree, ctx: Context) -> dict[str, random.NegativeBinomial]:
        by_age = jnp.stack([x["year_children"], x["year_adults"]])
        return {"total": _reports(x["cases"], params, "k"), "by_age": _reports(by_age, params, "k_age")}

    return compartment_model(
        _compartments("_children", child_share * population, "susceptible", "infected")
        | _compartments("_adults", (1 - child_share) * population, "susceptible_adults", None),
        [
            _births("S_children", population),
            *_infection("_children", force_on(False), ("cases", "year_children")),
            *_infection("_adults", force_on(True), ("cases", "year_adults")),
            *(Flow(f"{name}_children", f"{name}_adults", 1 / (childhood * year)) for name in "SR"),
            *_deaths("_adults", 1 / (1 - child_share)),
        ],
        observation,
        max_dt=max_dt,
        drifts=_DRIFTS,
        resets=dict.fromkeys(["year_children", "year_adults"], every(year)),
        constraints=_CONSTRAINTS
        | {"k_age": positive, "adult_contact": positive, "susceptible_adults": unit_interval},
        defaults=_DEFAULTS,
    )


def _compartments(group: str, size: float, susceptible: str, infected: str | None) -> dict[str, Quantity]:
    if not size > 0:
        raise ValueError(f"`population` must be positive, not {size}.")

    def ill(params: PyTree, ctx: Context) -> Array | int:
        return 0 if infected is None else params[infected]

    def recovered(params: PyTree, ctx: Context) -> Array:
        return jnp.maximum((1 - params[susceptible]) * size - 2 * ill(params, ctx), 0)

    return {
        f"S{group}": lambda params, ctx: params[susceptible] * size,
        f"E{group}": ill,
        f"I{group}": ill,
        f"R{group}": recovered,
    }


def _infection(group: str, force: Callable[..., Array], count: str | tuple[str, ...]) -> list[Flow]:
    return [
        Flow(f"S{group}", f"E{group}", force, noise="noise"),
        Flow(f"E{group}", f"I{group}", "sigma", count=count),
        Flow(f"I{group}", f"R{group}", "gamma"),
    ]


def _births(target: str, population: int) -> Flow:
    return Flow(None, target, lambda x, params, ctx: params["birth_rate"] * population)


def _deaths(group: str, factor: float = 1.0) -> list[Flow]:
    def rate(x: PyTree, params: PyTree, ctx: Context) -> Array:
        return factor * params["birth_rate"]

    return [Flow(f"{name}{group}", None, rate) for name in "SR"]


def _contact_rate(params: PyTree, ctx: Context, year: float) -> Array:
    season = jnp.cos(2 * jnp.pi * (ctx.phase(year) / year - params["peak"]))
    return params["beta"] * (1 + params["amplitude"] * season)


def _reports(cases: Array, params: PyTree, size: str) -> random.NegativeBinomial:
    return random.NegativeBinomial(params["rho"] * cases + _STRAY_REPORTS, params[size])
