"""How the cost grows with a panel's members, and with coupled places."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf as pf
from benchmarks.fitting import in_a_new_process
from validation import panels
from validation.spatial import observed_in_noise

_MEMBERS = (10, 100)
_PLACES = (10, 100, 300, 1000)
_PARTICLES, _TIMES, _ROUNDS = 2000, 20, 3


def _timed_fit(count: int) -> tuple[float, bool]:
    truth = panels.GOMPERTZ_PARAMS | {"tau": pf.Each(dict.fromkeys(range(count), 0.1))}
    panel = pf.simulate(jax.random.key(1), panels.GOMPERTZ, truth, 100).observations
    start = time.perf_counter()
    fit = pf.mle(jax.random.key(0), panels.GOMPERTZ, panels.gompertz_start(panel), panel)
    return time.perf_counter() - start, fit.converged


def members() -> bool:
    """False if a fit has not converged."""
    print("\nDefault fits of a Gompertz panel, with a parameter for each member")
    fits = [in_a_new_process(_timed_fit, count) for count in _MEMBERS]
    for count, (seconds, _) in zip(_MEMBERS, fits, strict=True):
        print(f"  {count:4} members {seconds:7.1f} s")
    ratio = fits[1][0] / fits[0][0]
    print(f"  {ratio:.1f} times as long; target 12: {'met' if ratio <= 12 else 'MISSED'}")
    return all(converged for _, converged in fits)


def _local_ring(count: int) -> pf.Model:
    def transition(key: jax.Array, x: jax.Array, params: dict, ctx: pf.Context) -> jax.Array:
        return x + 0.2 * (jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1)) + jax.random.normal(key, (count,))

    return observed_in_noise(lambda key, params, ctx: jnp.zeros(count), transition)


def places() -> bool:
    """False if a likelihood is not finite."""
    print(f"\nThe block filter on a ring with a local coupling: {_PARTICLES:,} particles, blocks of 5")
    params = {"tau": 1.0}
    models = {count: _local_ring(count) for count in _PLACES}
    data = {
        count: pf.simulate(jax.random.key(1), model, params, _TIMES).observations
        for count, model in models.items()
    }

    def timed(count: int) -> tuple[float, float]:
        start = time.perf_counter()
        result = pf.block_filter(
            jax.random.key(0), models[count], params, data[count], _PARTICLES, blocks=count // 5
        )
        return float(result.log_likelihood), time.perf_counter() - start

    values, seconds = np.transpose([list(map(timed, _PLACES)) for _ in range(1 + _ROUNDS)], (2, 0, 1))
    for count, own in zip(_PLACES, np.median(seconds[1:], axis=0), strict=True):
        print(
            f"  {count:5} places {1e3 * own:8.1f} ms, {1e9 * own / (count * _PARTICLES * _TIMES):5.1f} ns a "
            "place-step"
        )
    return bool(np.isfinite(values).all())
