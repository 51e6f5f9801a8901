"""Counts whose growth rate drifts: a model for a case file, when there is no time to build a better one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf import random
from jaxpf.base.records import PyTree
from jaxpf.statespace.constraints import positive, unit_interval
from jaxpf.statespace.model import Context, DrawFrom, LogDensityOf, Model

_DEFAULTS = {"persistence": 0.8, "growth_sd": 0.1, "brake": 0.01, "k": 100.0}
_OWN_DEFAULTS = {
    "level_sd": 0.05,
    "own_persistence": 0.5,
    "own_growth_sd": 0.1,
    "own_level_sd": 0.1,
    "catch_up": 0.02,
}
# Standard deviations at t0: of the log count around the usual one, and of the growth rate.
_FIRST_LEVEL, _FIRST_GROWTH = 2.0, 0.2


def growth(usual: ArrayLike, memory: float = 0.98) -> Model:
    """Counts whose growth rate drifts, in one place or in many with a shared trend.

    One step is one observation. The trend is a damped growth rate, which a rise slows down and a fall speeds
    up, as the loss and return of susceptibles would. With a new standard normal Z in each term::

        trend' = persistence trend - brake rise + growth_sd Z
        rise'  = memory rise + trend'
        level' = level + trend'
        y ~ NegativeBinomial(mean = exp(level), size = k)

    With many places, the levels also jump, and each place has a growth rate and jumps of its own. Its
    ``lead`` is its level less log(usual), less the mean of that over the places, and a place that is ahead
    falls back::

        own'   = own_persistence own - catch_up lead + own_growth_sd Z
        level' = level + trend' + level_sd Z + own' + own_level_sd Z

    For many places, use `pf.exact.laplace_filter`: no number of particles would do.

    Args:
        usual: A typical count, such as the mean so far; or one for each place.
        memory: The share of a past rise that still brakes one step later.

    Parameters of the model, which all have defaults from which to start a fit:
        persistence, growth_sd: How much of the trend lasts a step, and the size of its changes.
        brake: How strongly a rise slows the trend.
        k: The counts' size: their variance is mean + mean^2 / k.
        own_persistence, own_growth_sd: With many places, the same for each place's own growth rate.
        level_sd, own_level_sd: The size of the jumps that the places share, and of each place's own.
        catch_up: How strongly a place's lead slows it.

    Returns:
        A `Model` whose state has ``level``, ``rise`` and ``growth``: the trend, plus a place's own rate. With
        many places it has ``trend`` too. `reproduction_number` takes ``growth``.

    >>> list(growth(120).defaults)
    ['persistence', 'growth_sd', 'brake', 'k']
    """
    counts = np.array(usual, float)
    if counts.ndim > 1 or not counts.size or not ((counts > 0) & (counts < np.inf)).all():
        raise ValueError(f"`usual` must be a positive count, or a vector of them by place, not {usual!r}.")
    if not 0 <= memory <= 1:
        raise ValueError(f"`memory` is a share, from 0 to 1, not {memory}.")
    system = _Growth(np.log(counts), memory)
    defaults = _DEFAULTS | (_OWN_DEFAULTS if counts.ndim else {})
    return Model(
        initial=system.initial,
        transition=system.transition,
        log_observation=LogDensityOf(_reports, by_component=True),
        sample_observation=DrawFrom(_reports),
        constraints={name: unit_interval if name.endswith("persistence") else positive for name in defaults},
        defaults=defaults,
    )


def reproduction_number(growth: ArrayLike, mean: float, sd: float) -> Array:
    """The reproduction number of a growth rate r, for a gamma generation interval.

    It is R = (1 + r sd^2 / mean)^(mean^2 / sd^2), and exp(r mean) if the interval is fixed. It rises with r,
    so a quantile of the rate gives that of R. It refers to the infections behind the counts, so it lags as
    they do.

    Args:
        growth: The change in the log count in one step, such as a filter's ``quantiles["growth"]``.
        mean: The mean generation interval, in steps: 3 / 7 for three days, with weekly counts.
        sd: The generation interval's standard deviation, in steps.

    Returns:
        The reproduction number for each rate.

    References:
        Wallinga and Lipsitch (2007). How generation intervals shape the relationship between growth rates and
            reproductive numbers. Proceedings of the Royal Society B 274.

    >>> round(float(reproduction_number(0.25, mean=2, sd=2)), 2)
    1.5
    """
    if not (0 < mean < np.inf and 0 <= sd < np.inf):
        raise ValueError(
            f"A generation interval needs a positive `mean` and an `sd` of 0 or more: {mean}, {sd}."
        )
    rate = jnp.asarray(growth, float)
    if sd == 0:
        return jnp.exp(rate * mean)
    # No epidemic falls faster than it does when all transmission stops.
    return jnp.exp(jnp.log1p(jnp.maximum(rate * sd**2 / mean, -1)) * (mean / sd) ** 2)


@dataclasses.dataclass(frozen=True, eq=False)
class _Growth:
    log_usual: np.ndarray
    memory: float

    def initial(self, key: Array, params: PyTree, ctx: Context) -> PyTree:
        (level, trend, rise), own = self._draws(key)
        x = {"level": self.log_usual + _FIRST_LEVEL * level, "growth": _FIRST_GROWTH * trend, "rise": rise}
        if not self.log_usual.ndim:
            return x
        apart = {"level": _FIRST_LEVEL / 2 * own[0], "growth": _FIRST_GROWTH / 2 * own[1]}
        return x | {"trend": x["growth"]} | {name: x[name] + apart[name] for name in apart}

    def transition(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        (change, jump, _), own = self._draws(key)
        before = x.get("trend", x["growth"])
        trend = params["persistence"] * before - params["brake"] * x["rise"] + params["growth_sd"] * change
        moved = {"level": x["level"] + trend, "growth": trend, "rise": self.memory * x["rise"] + trend}
        if not self.log_usual.ndim:
            return moved
        lead = x["level"] - self.log_usual
        slowing = params["catch_up"] * (lead - lead.mean())
        rate = params["own_persistence"] * (x["growth"] - before) - slowing + params["own_growth_sd"] * own[0]
        return moved | {
            "level": moved["level"] + rate + params["level_sd"] * jump + params["own_level_sd"] * own[1],
            "growth": trend + rate,
            "trend": trend,
        }

    def _draws(self, key: Array) -> tuple[Array, Array]:
        """Standard normal draws: three that the places share, and two for each place."""
        shared_key, own_key = jax.random.split(key)
        count = self.log_usual.size if self.log_usual.ndim else 0
        return jax.random.normal(shared_key, (3,)), jax.random.normal(own_key, (2, count))


def _reports(x: PyTree, params: PyTree, ctx: Context) -> random.NegativeBinomial:
    return random.NegativeBinomial(jnp.exp(x["level"]), params["k"])
