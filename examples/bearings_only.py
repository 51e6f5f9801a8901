"""Track a ship from bearings alone, with the extended Kalman filter beside the particle filter."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import jaxpf as pf

BLUE, ORANGE = "#0072B2", "#D55E00"
# Kilometres, minutes and radians.
PARAMS = {"acceleration": 0.01, "noise": 0.03}
MINUTES, VOYAGES = 40, 50


def observer(t: Any) -> jax.Array:
    """It has to turn, or bearings would say nothing of range."""
    return jnp.stack([0.15 * t, jnp.sin(t / 5)], axis=-1)


def wrapped(y: jax.Array, predicted: jax.Array) -> jax.Array:
    return (y - predicted + jnp.pi) % (2 * jnp.pi) - jnp.pi


def bearing(x: dict[str, jax.Array], ctx: pf.Context) -> jax.Array:
    east, north = x["position"] - observer(ctx.t)
    return jnp.arctan2(east, north)


def initial(key: jax.Array, params: Any, ctx: pf.Context) -> dict[str, jax.Array]:
    position, velocity = jax.random.normal(key, (2, 2))
    return {
        "position": jnp.array([1.0, 4.0]) + 1.5 * position,
        "velocity": jnp.array([0.1, -0.15]) + 0.05 * velocity,
    }


def transition(key: jax.Array, x: Any, params: Any, ctx: pf.Context) -> dict[str, jax.Array]:
    push = params["acceleration"] * jax.random.normal(key, (2,))
    return {"position": x["position"] + x["velocity"] + push / 2, "velocity": x["velocity"] + push}


MODEL = pf.Model(
    initial,
    transition,
    log_observation=lambda y, x, params, ctx: norm.logpdf(wrapped(y, bearing(x, ctx)), 0, params["noise"]),
    sample_observation=lambda key, x, params, ctx: bearing(x, ctx) + params["noise"] * jax.random.normal(key),
)


def main(num_particles: int = 20_000, output: Path = Path("output/bearings_only.png")) -> None:
    def voyage(key: jax.Array) -> tuple[Any, ...]:
        truth = pf.simulate(key, MODEL, PARAMS, MINUTES)
        particle = pf.particle_filter(key, MODEL, PARAMS, truth.observations, num_particles)
        extended = pf.exact.extended_kalman_filter(MODEL, PARAMS, truth.observations, residual=wrapped)
        tracks = truth.states["position"], particle.mean["position"], extended.mean["position"]
        return particle.log_likelihood, *tracks

    values, truth, *estimates = jax.lax.map(voyage, jax.random.split(jax.random.key(0), VOYAGES))
    print(f"log-likelihood {np.median(values):.1f} on the median of {VOYAGES} voyages")

    minutes = np.arange(1, MINUTES + 1)
    figure, (chart, errors) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    chart.plot(*observer(minutes).T, ":", color="grey", label="observer")
    chart.plot(*truth[0].T, color="black", label="ship")
    for label, track, colour in zip(("particle", "extended Kalman"), estimates, (BLUE, ORANGE), strict=True):
        distance = np.linalg.norm(track - truth, axis=-1)
        typical, overall = np.median(distance), np.sqrt(np.mean(distance**2))
        print(f"{label} filter: median error {typical:.2f} km, root mean square {overall:.2f} km")
        chart.plot(*track[0].T, ".-", color=colour, linewidth=0.8, label=f"{label} filter")
        errors.plot(minutes, np.sqrt(np.mean(distance**2, axis=0)), color=colour)
    chart.set(title="The first voyage", xlabel="east, km", ylabel="north, km")
    errors.set(title=f"Over {VOYAGES} voyages", xlabel="minutes", ylabel="root mean square error, km")
    errors.set_ylim(bottom=0)
    chart.legend(frameon=False)
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output)
    print(f"Saved {output}.")


if __name__ == "__main__":
    main()
