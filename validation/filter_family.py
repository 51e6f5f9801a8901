"""Every filter with every scheme and schedule, on short series with a gap, against exact likelihoods."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf as pf
from jaxpf.random import Normal, Poisson
from validation import references
from validation.common import Outcome, within_errors

PARTICLES = 5
PARAMS = {"phi": 0.7}
YS = np.array([1.5, -0.4, np.nan, 2.0, 0.3])
COUNTS = np.array([3, 0, np.nan, 6, 1])

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
SCHEDULES: dict[str, dict[str, Any]] = {
    "never": {"ess_threshold": 0},
    "always": {"ess_threshold": 1},
    "every second": {"resample_every": 2},
    "on ESS": {"ess_threshold": 0.7},
}


def _autoregression(observation: Callable[[jax.Array], Any]) -> pf.Model:
    return pf.Model.from_distributions(
        initial=lambda params, ctx: {"level": Normal(0, 1)},
        transition=lambda x, params, ctx: {"level": Normal(params["phi"] * x["level"], 1)},
        observation=lambda x, params, ctx: observation(x["level"]),
    )


LINEAR = _autoregression(lambda level: Normal(level, 1))
POISSON = _autoregression(lambda level: Poisson(jnp.exp(level)))
SWITCHING = pf.models.conditionally_linear(
    initial=lambda key, params, ctx: jnp.array(False),
    transition=lambda key, jump, params, ctx: jax.random.bernoulli(key, 0.3),
    initial_mean=0.0,
    initial_covariance=1.0,
    transition_matrix=lambda jump, params, ctx: params["phi"],
    transition_covariance=lambda jump, params, ctx: jnp.where(jump, 4.0, 0.1),
    observation_matrix=1.0,
    observation_covariance=0.2,
)


def _near(x: Any, y: jax.Array) -> Normal:
    return Normal(0.3 * x["level"] + 0.6 * y, 0.9)


GUIDE = pf.Proposal(
    sample=lambda key, x, y, params, ctx: {"level": _near(x, y).sample(key)},
    log_density=lambda x_next, x, y, params, ctx: _near(x, y).log_prob(x_next["level"]),
    sample_initial=lambda key, y, params, ctx: {"level": Normal(0.5 * y, 1.2).sample(key)},
    log_initial=lambda x, y, params, ctx: Normal(0.5 * y, 1.2).log_prob(x["level"]),
)
INDEPENDENT = pf.Proposal.independent(
    sample=lambda key, y, params, ctx: {"level": Normal(y, 1).sample(key)},
    log_density=lambda x_next, y, params, ctx: Normal(y, 1).log_prob(x_next["level"]),
)


def at_the_mean(y: jax.Array, x: Any, params: Any, ctx: pf.Context) -> jax.Array:
    return Normal(params["phi"] * x["level"], 1.3).log_prob(y)


def random_walk(key: jax.Array, x: Any, log_target: Callable[[Any], jax.Array], params: Any) -> Any:
    step_key, test_key = jax.random.split(key)
    candidate = {"level": x["level"] + jax.random.normal(step_key)}
    accepted = jnp.log(jax.random.uniform(test_key)) < log_target(candidate) - log_target(x)
    return jax.tree.map(functools.partial(jnp.where, accepted), candidate, x)


@functools.cache
def _twisting() -> pf.Twisting:
    """Fitted at another parameter, so that it is far from exact."""
    return pf.iterated_auxiliary_filter(jax.random.key(1), POISSON, {"phi": 0.2}, COUNTS, 100).twisting


class Case(NamedTuple):
    model: pf.Model
    ys: np.ndarray
    exact: float


_LINEAR = Case(LINEAR, YS, references.scalar_kalman(YS, 0.7, 1, 1, variance=1))
_POISSON = Case(POISSON, COUNTS, references.counts_log_likelihood(COUNTS, 0.7, 1, 1))
_SWITCHING = Case(SWITCHING, YS, references.switching_filter(YS, 0.7, 0.3, (0.1, 4.0), 0.2)[0])

FILTERS: dict[str, tuple[Case, Callable[[], dict[str, Any]]]] = {
    "bootstrap": (_LINEAR, dict),
    "square-root priority": (_LINEAR, lambda: {"priority": "sqrt"}),
    "guided": (_LINEAR, lambda: {"proposal": GUIDE}),
    "independent": (_LINEAR, lambda: {"proposal": INDEPENDENT}),
    "optimal": (_LINEAR, lambda: {"proposal": "optimal"}),
    "linearised": (_POISSON, lambda: {"proposal": "linearised"}),
    "auxiliary": (_LINEAR, lambda: {"lookahead": at_the_mean}),
    "fully adapted": (_LINEAR, lambda: {"proposal": "optimal", "lookahead": "optimal"}),
    "twisted": (_POISSON, lambda: {"proposal": _twisting()}),
    "Rao-Blackwellised": (_SWITCHING, lambda: {"rao_blackwellised": True}),
    "resample-move": (_LINEAR, lambda: {"move": random_walk}),
    "combined": (
        _LINEAR,
        lambda: {"proposal": GUIDE, "lookahead": at_the_mean, "priority": "sqrt", "move": random_walk},
    ),
}


def log_ratios(name: str, scheme: str, schedule: str, runs: int) -> np.ndarray:
    """The log of Z-hat / Z, for each of many runs."""
    case, options = FILTERS[name]
    options = options() | SCHEDULES[schedule] | {"resampling": scheme}
    run = jax.vmap(lambda key: pf.log_likelihood(key, case.model, PARAMS, case.ys, PARTICLES, **options))
    return np.asarray(jax.jit(run)(jax.random.split(jax.random.key(0), runs)), float) - case.exact


def unbiasedness() -> Iterator[Outcome]:
    for name in FILTERS:
        for scheme, schedule in itertools.product(SCHEMES, SCHEDULES):
            ratios = np.exp(log_ratios(name, scheme, schedule, 100_000))
            error = ratios.std() / np.sqrt(len(ratios))
            yield within_errors(f"Z-hat/Z, {name}, {scheme}, {schedule}", 1, ratios.mean(), error, cap=0.05)
        jax.clear_caches()
