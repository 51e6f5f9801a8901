"""Priors as a command line spells them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.scipy import stats

from jaxpf.cli.inputs import numbers, pairs
from jaxpf.statespace.constraints import Bounds
from jaxpf.statespace.model import Model

# Each law's log density, and what its two numbers must satisfy.
_LAWS: dict[str, tuple[Callable[..., Any], Callable[[float, float], bool]]] = {
    "normal": (stats.norm.logpdf, lambda mean, sd: sd > 0),
    "lognormal": (
        lambda x, mean, sd: jnp.where(x > 0, stats.norm.logpdf(jnp.log(x), mean, sd) - jnp.log(x), -jnp.inf),
        lambda mean, sd: sd > 0,
    ),
    "uniform": (lambda x, low, high: stats.uniform.logpdf(x, low, high - low), lambda low, high: low < high),
    "beta": (stats.beta.logpdf, lambda a, b: min(a, b) > 0),
    "gamma": (
        lambda x, shape, rate: stats.gamma.logpdf(x, shape, scale=1 / rate),
        lambda *both: min(both) > 0,
    ),
}


def log_prior(items: Iterable[str], model: Model, free: Sequence[str]) -> Callable[[Any], Any]:
    """Independent priors for the free parameters."""
    laws = {name: _law(name, text) for name, text in pairs(items, "--prior").items()}
    for name in set(laws) - set(free):
        raise ValueError(f"--prior names {name!r}, which is not among the free parameters {list(free)}.")
    for name in free:
        bounds = model.constraints.get(name)
        if name not in laws and not (
            isinstance(bounds, Bounds) and math.isfinite(bounds.upper - bounds.lower)
        ):
            raise ValueError(
                f"{name!r} is unbounded, so it needs a prior, as in --prior '{name}=lognormal(0,1)'."
            )
    return lambda params: sum(
        jnp.sum(density(params[name], *values)) for name, (density, values) in laws.items()
    )


def _law(name: str, text: str) -> tuple[Callable[..., Any], list[float]]:
    found = re.fullmatch(r"(\w+) *\((.*)\)", text.lower())
    if not found or found[1] not in _LAWS:
        raise ValueError(f"--prior {name} must be LAW(A,B), with one of {list(_LAWS)}, not {text!r}.")
    (density, is_valid), values = _LAWS[found[1]], numbers(found[2], ",", f"--prior {name}", 2)
    if not is_valid(*values):
        raise ValueError(f"--prior {name}: {text} is not a distribution.")
    return density, values
