"""Daily cases from the renewal equation, with a reproduction number that drifts."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from jaxpf import random
from jaxpf.base.records import PyTree
from jaxpf.statespace.constraints import positive, unit_interval
from jaxpf.statespace.families.systems import model_of
from jaxpf.statespace.integrators import failing_with
from jaxpf.statespace.model import Context, Model

# Standard deviations at t0: of the log of the infections, and of their daily growth so far.
FIRST_LEVEL, FIRST_GROWTH = 1.0, 0.15
WEEKDAYS = tuple(f"day_{number}" for number in range(1, 7))
_DEFAULTS = {"R_sd": 0.05, "persistence": 0.6, "k": 30.0, "infections": 100.0}
_COVERED = 0.999


def renewal(
    generation: ArrayLike,
    delay: ArrayLike,
    generation_sd: float | None = None,
    delay_sd: float | None = None,
    *,
    population: float = 1e9,
) -> Model:
    """Daily cases from a drifting reproduction number, seen through a delay and weekday effects.

    With g and d the shares of the generation interval and of the delay, and Z standard normal::

        trend_t = persistence trend_(t-1) + (1 - persistence) R_sd Z
        log R_t = log R_(t-1) + trend_t - I_(t-1) / population
        I_t = R_t (g_1 I_(t-1) + g_2 I_(t-2) + ...)
        y_t ~ NegativeBinomial(mean = completeness_t weekday_t (d_0 I_t + d_1 I_(t-1) + ...), size = k)

    Time is in days. I counts only the infections that are ever reported, and grew exponentially up to ``t0``.
    The covariate ``completeness``, if there is one, is the share of each day's count that is in so far.
    `pf.nowcast` estimates R and all the parameters from a series at once.

    Args:
        generation: The shares of generation intervals of 1, 2, ... days; or their mean, with its sd.
        delay: The shares that are reported 0, 1, ... days after infection; or the mean, with its sd.
        generation_sd, delay_sd: Standard deviations, for gamma laws that are rounded to whole days.
        population: The size of the pool that infections use up, which lowers R and so ends any growth. The
            default is too large to affect real data, and only keeps a simulation finite: give a town's size
            to simulate its waves, or ``inf`` for a pure random walk. `pf.nowcast` does not read it, and takes
            any depletion for a part of the drift in R.

    Parameters of the model, which all have defaults from which to start a fit:
        R_sd: How far log R drifts. Over many days, n, its change has the standard deviation R_sd sqrt(n).
        persistence: How much of a day's change lasts to the next. Near 0, log R is a random walk.
        k: The counts' size: their variance is mean + mean^2 / k.
        infections: The median of I at ``t0``.
        day_1, ..., day_6: The log of each weekday's reporting over that of the weekday of time 0.

    Returns:
        A `Model` whose state has ``R`` and ``infections``; and on the log scale ``log_R``, its ``trend``,
        and the ``recent`` infections.

    References:
        Fraser (2007). Estimating individual and household reproduction numbers in an emerging epidemic. PLOS
            ONE 2.

        Abbott and others (2020). Estimating the time-varying reproduction number of SARS-CoV-2 using national
            and subnational case counts. Wellcome Open Research 5.

    >>> renewal(5, [0.2, 0.5, 0.3], generation_sd=2).defaults["R_sd"]
    0.05
    """
    if not population > 0:
        raise ValueError(f"`population` must be positive, not {population}.")
    laws = _shares("generation", generation, generation_sd, 1), _shares("delay", delay, delay_sd, 0)
    system = Renewal(*laws, float(population))
    defaults = _DEFAULTS | dict.fromkeys(WEEKDAYS, 0.0)
    constraints = dict.fromkeys(_DEFAULTS, positive) | {"persistence": unit_interval}
    return model_of(system, max_dt=1, constraints=constraints, defaults=defaults)


def _shares(name: str, given: ArrayLike, sd: float | None, first_day: int) -> np.ndarray:
    values = np.array(given, float)
    if sd is None and values.ndim == 1 and (values >= 0).all() and abs(values.sum() - 1) < 0.02:
        return values / values.sum()
    if sd is None or values.ndim or not (0 < values < np.inf and 0 < sd < np.inf):
        raise ValueError(
            f"`{name}` must be a vector of shares that sum to 1, from day {first_day} on, or a positive mean "
            f"with a positive `{name}_sd`. It is {values}, and `{name}_sd` is {sd}."
        )
    shape, scale = (values / sd) ** 2, sd**2 / values
    ends = np.arange(first_day, special.gammaincinv(shape, _COVERED) * scale + 1) + 0.5
    below = special.gammainc(shape, ends / scale)
    return np.diff(below, prepend=0) / below[-1]


@dataclasses.dataclass(frozen=True, eq=False)
class Renewal:
    """The generation interval and the delay, as shares by day. The methods are the model's functions."""

    generation: np.ndarray
    delay: np.ndarray
    population: float

    @property
    def memory(self) -> int:
        """The days of infections that a state holds, the latest first."""
        return max(len(self.generation), len(self.delay))

    def initial(self, key: Array, params: PyTree, ctx: Context) -> PyTree:
        level, growth, trend = jax.random.normal(key, (3,))
        trend *= params["R_sd"] * jnp.sqrt((1 - params["persistence"]) / (1 + params["persistence"]))
        days = jnp.arange(self.memory + 1, dtype=float)
        recent = jnp.log(params["infections"]) + FIRST_LEVEL * level - FIRST_GROWTH * growth * days
        return _state(recent[0] - _log_sum(self.generation, recent[1:]), trend, recent[:-1])

    def transition(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> PyTree:
        is_day = failing_with(jnp.abs(ctx.dt - 1) < 1e-3, "A renewal model's times must be whole days apart.")
        shock = jnp.where(is_day, params["R_sd"], jnp.nan) * jax.random.normal(key)
        trend = params["persistence"] * x["trend"] + (1 - params["persistence"]) * shock
        log_R = x["log_R"] + trend - jnp.exp(x["recent"][0] - math.log(self.population))
        latest = log_R + _log_sum(self.generation, x["recent"])
        return _state(log_R, trend, jnp.append(latest, x["recent"][:-1]))

    def log_observation(self, y: PyTree, x: PyTree, params: PyTree, ctx: Context) -> Array:
        return self._reports(x, params, ctx).log_prob(y)

    def sample_observation(self, key: Array, x: PyTree, params: PyTree, ctx: Context) -> Array:
        return self._reports(x, params, ctx).sample(key)

    def _reports(self, x: PyTree, params: PyTree, ctx: Context) -> random.NegativeBinomial:
        week = 7 * jax.nn.softmax(jnp.array([0.0, *(params[name] for name in WEEKDAYS)]))
        share = week[jnp.round(ctx.phase(7)).astype(int) % 7] * ctx.covariates.get("completeness", 1)
        return random.NegativeBinomial(share * jnp.exp(_log_sum(self.delay, x["recent"])), params["k"])


def _state(log_R: Array, trend: Array, recent: Array) -> PyTree:
    return {
        "R": jnp.exp(log_R),
        "infections": jnp.exp(recent[0]),
        "log_R": log_R,
        "trend": trend,
        "recent": recent,
    }


def _log_sum(shares: np.ndarray, recent: Array) -> Array:
    """The log of the shares times the infections. Taken relative to the latest, none of those overflows."""
    return recent[0] + jnp.log(
        jnp.sum(jnp.asarray(shares, float) * jnp.exp(recent[: len(shares)] - recent[0]))
    )
