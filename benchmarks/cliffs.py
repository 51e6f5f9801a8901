"""Ways of writing a model that should cost about what their arithmetic does."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

import jaxpf as pf

PARTICLES = 20_000
SIZES = range(4, 41)
SUB_STEPS = 10
_DATA = np.random.default_rng(0).normal(size=50)
_ROUNDS = 9


def _model(shape: tuple[int, ...], transition: Callable[..., jax.Array], **options: float) -> pf.Model:
    return pf.Model(
        lambda key, params, ctx: jax.random.normal(key, shape),
        lambda key, x, params, ctx: transition(key, x, params["phi"]),
        lambda y, x, params, ctx: norm.logpdf(y, x.mean()),
        **options,
    )


def _drift(key: jax.Array, x: jax.Array, phi: jax.Array) -> jax.Array:
    return phi * x + jax.random.normal(key, x.shape)


def _scanned(key: jax.Array, x: jax.Array, phi: jax.Array) -> jax.Array:
    return lax.scan(lambda x, key: (_drift(key, x, phi), None), x, jax.random.split(key, SUB_STEPS))[0]


def _carried(key: jax.Array, x: jax.Array, phi: jax.Array) -> jax.Array:
    def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rest, now = jax.random.split(carry[0])
        return rest, _drift(now, carry[1], phi)

    return lax.fori_loop(0, SUB_STEPS, step, (key, x))[1]


def _branched(key: jax.Array, x: jax.Array, phi: jax.Array) -> jax.Array:
    return lax.cond(x[0] > 0, lambda: _drift(key, x, phi), lambda: _drift(key, x, phi / 2))


def _selected(key: jax.Array, x: jax.Array, phi: jax.Array) -> jax.Array:
    return jnp.where(x[0] > 0, _drift(key, x, phi), _drift(key, x, phi / 2))


def _stacked(key: jax.Array, x: jax.Array, phi: jax.Array) -> jax.Array:
    keys = jax.random.split(key, len(x))
    return jnp.stack([_drift(key, entry, phi) for key, entry in zip(keys, x, strict=True)])


def _mapped(key: jax.Array, x: jax.Array, phi: jax.Array) -> jax.Array:
    return jax.vmap(_drift, (0, 0, None))(jax.random.split(key, len(x)), x, phi)


def _updated(key: jax.Array, x: jax.Array, phi: jax.Array) -> jax.Array:
    return _drift(key, x, phi).at[0].add(0.1 * x[1])


def _noisy(draw: Callable[[jax.Array, jax.Array], jax.Array]) -> pf.Model:
    return _model((), lambda key, x, phi: phi * x + 0.1 * draw(key, 1 + jnp.abs(x)))


def nanoseconds(models: dict[str, pf.Model]) -> dict[str, float]:
    """Each model's median time for a particle and an observation. They take turns."""

    def seconds(model: pf.Model) -> float:
        start = time.perf_counter()
        pf.log_likelihood(jax.random.key(0), model, {"phi": 0.5}, _DATA, PARTICLES).block_until_ready()
        return time.perf_counter() - start

    rounds = [[seconds(model) for model in models.values()] for _ in range(_ROUNDS + 1)]
    return dict(zip(models, 1e9 * np.median(rounds[1:], axis=0) / PARTICLES / len(_DATA), strict=True))


def sizes() -> bool:
    print(f"\nns for each entry of a vector state, {PARTICLES:,} particles")
    times = nanoseconds({str(size): _model((size,), _drift) for size in SIZES})
    each = {size: times[str(size)] / size for size in SIZES}
    print("  " + ", ".join(f"{size}: {value:.1f}" for size, value in each.items()))
    ratio = max(each.values()) / min(each.values())
    print(
        f"  the worst over the best: {ratio:.2f}; target at most 1.6: {'met' if ratio <= 1.6 else 'MISSED'}"
    )
    return True


def styles() -> bool:
    print(f"\nways to write one model, {PARTICLES:,} particles: ns a particle-step, and over the first way")
    for models, target in (
        (
            {
                f"{SUB_STEPS} sub-steps by max_dt": _model((), _drift, max_dt=1 / SUB_STEPS),
                "by a scan over split keys": _model((), _scanned),
                "by a fori_loop that carries a key": _model((), _carried),
            },
            1.5,
        ),
        ({"4 entries, by where": _model((4,), _selected), "by cond": _model((4,), _branched)}, None),
        ({"4 entries": _model((4,), _drift), "with x.at[0].add": _model((4,), _updated)}, None),
        (
            {
                "12 entries as a vector": _model((12,), _drift),
                "as a 4 by 3 matrix": _model((4, 3), _drift),
                "stacked one by one": _model((12,), _stacked),
                "by vmap over split keys": _model((12,), _mapped),
                "with x.at[0].add": _model((12,), _updated),
            },
            None,
        ),
    ):
        times = nanoseconds(models)
        first, *others = times.values()
        for name, value in times.items():
            print(f"  {name:36}{value:8.1f}{value / first:8.2f}")
        if target:
            print(f"  target at most {target}: {'met' if max(others) <= target * first else 'MISSED'}")
    return True


def stock_samplers() -> bool:
    print(f"\nns a particle-step of a scalar model with one draw from jax.random, {PARTICLES:,} particles")
    draws = {
        "normal": lambda key, size: size * jax.random.normal(key),
        "categorical of 3": lambda key, size: jax.random.categorical(key, jnp.array([0, size, 1])),
        "choice of 3": lambda key, size: jax.random.choice(key, 3, p=jnp.array([1, size, 1]) / (2 + size)),
        "gamma": jax.random.gamma,
        "t": lambda key, size: jax.random.t(key, 4 + size),
        "beta": lambda key, size: jax.random.beta(key, size, 2),
        "poisson": jax.random.poisson,
        "binomial": lambda key, size: jax.random.binomial(key, 20, 1 / (1 + size)),
    }
    for name, value in nanoseconds({name: _noisy(draw) for name, draw in draws.items()}).items():
        print(f"  {name:36}{value:8.1f}")
    return True
