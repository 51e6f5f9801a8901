"""Priors as a command line spells them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats

from jaxpf.base.records import PyTree
from jaxpf.cli.inputs import numbers, pairs
from jaxpf.statespace.constraints import Bounds
from jaxpf.statespace.model import Model

# Each law's log density, and what its two numbers must satisfy.
_LAWS: dict[str, tuple[Callable[..., Array], Callable[[float, float], bool]]] = {
    "normal": (stats.norm.logpdf, lambda mean, sd: sd > 0),
    "lognormal": (
        lambda x, mean, sd: jnp.where(x > 0, stats.norm.logpdf(jnp.log(x), mean, sd) - jnp.log(x), -jnp.inf),
        lambda mean, sd: sd > 0,
    ),
    "uniform": (lambda x, low, high: stats.uniform.logpdf(x, low, high - low), lambda low, high: low < high),
    "beta": (stats.beta.logpdf, lambda a, b: min(a, b) > 0),
    "gamma": (lambda x, shape, rate: stats.gamma.logpdf(x, shape, 0, 1 / rate), lambda *both: min(both) > 0),
}


def log_prior(items: Iterable[str], model: Model, free: Sequence[str]) -> Callable[[PyTree], Array | int]:
    """Independent priors for the free parameters."""
    laws = {name: _law(name, text) for name, text in pairs(items, "--prior").items()}
    if stray := [name for name in laws if name not in free]:
        raise ValueError(f"--prior names {stray[0]!r}, which is not among the free parameters {list(free)}.")
    for name in free:
        bounds = model.constraints.get(name)
        is_bounded = isinstance(bounds, Bounds) and math.isfinite(bounds.upper - bounds.lower)
        if name not in laws and not is_bounded:
            example = f"--prior '{name}=lognormal(0,1)'"
            raise ValueError(f"{name!r} is unbounded, so it needs a prior, as in {example}.")
    return lambda params: sum(jnp.sum(law(params[name], *values)) for name, (law, values) in laws.items())


def _law(name: str, text: str) -> tuple[Callable[..., Array], list[float]]:
    found = re.fullmatch(r"(\w+) *\((.*)\)", text.lower())
    if not found or found[1] not in _LAWS:
        raise ValueError(f"--prior {name} must be LAW(A,B), with one of {list(_LAWS)}, not {text!r}.")
    density, is_valid = _LAWS[found[1]]
    values = numbers(found[2], ",", f"--prior {name}", 2)
    if not is_valid(*values):
        raise ValueError(f"--prior {name}: {text} is not a distribution.")
    return density, values
