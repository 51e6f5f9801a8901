"""An agent-based epidemic: each particle is a whole population of 1,000 people on a contact network."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpf as pf

AGENTS, DAYS = 1_000, 60
SUSCEPTIBLE, INFECTIOUS, RECOVERED = range(3)
PARAMS = {"transmission": 0.05, "recovery": 0.15, "reporting": 0.5}


def small_world() -> np.ndarray:
    """Each agent's contacts: six neighbours on a ring, and two who are far away."""
    agents, order = np.arange(AGENTS), np.random.default_rng(0).permutation(AGENTS)
    far = np.empty((AGENTS, 2), int)
    far[order] = np.c_[np.roll(order, 1), np.roll(order, -1)]
    return np.c_[(agents[:, None] + [-3, -2, -1, 1, 2, 3]) % AGENTS, far]


CONTACTS = small_world()


def with_totals(status: jax.Array, cases: Any) -> dict[str, jax.Array]:
    return {"status": status.astype(jnp.int8), "cases": cases, "infectious": jnp.sum(status == INFECTIOUS)}


def initial(key: jax.Array, params: Any, ctx: pf.Context) -> dict[str, jax.Array]:
    return with_totals(jax.random.bernoulli(key, 0.01, (AGENTS,)), jnp.zeros((), int))


def one_day(key: jax.Array, x: Any, params: Any, ctx: pf.Context) -> dict[str, jax.Array]:
    status, luck = x["status"], jax.random.uniform(key, (AGENTS,))
    exposures = (status == INFECTIOUS)[CONTACTS].sum(axis=1)
    infected = (status == SUSCEPTIBLE) & (luck < -jnp.expm1(-params["transmission"] * exposures))
    recovered = (status == INFECTIOUS) & (luck < params["recovery"])
    return with_totals(status + (infected | recovered), infected.sum())


def reports(x: Any, params: Any) -> pf.random.Poisson:
    return pf.random.Poisson(params["reporting"] * x["cases"] + 0.1)


MODEL = pf.Model(
    initial=initial,
    transition=one_day,
    log_observation=lambda y, x, params, ctx: reports(x, params).log_prob(y),
    sample_observation=lambda key, x, params, ctx: reports(x, params).sample(key),
    # The contacts of 100 populations at a time, and not of them all.
    chunk_size=100,
)


def main(num_particles: int = 2_000, output: Path = Path("output/agents.png")) -> None:
    key = jax.random.key(0)
    truth = pf.simulate(key, MODEL, PARAMS, DAYS)
    result = pf.particle_filter(key, MODEL, PARAMS, truth.observations, num_particles)
    print(f"log-likelihood {result.log_likelihood:.1f}")

    figure, (seen, hidden) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
    seen.plot(result.times, truth.observations, ".", color="#555555")
    seen.set(ylabel="reported cases", title="An epidemic among 1,000 agents")
    hidden.plot(result.times, truth.states["infectious"], "--", color="#D55E00", label="truth")
    pf.plot.states(result, name="infectious", ax=hidden).set_xlabel("day")
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output)
    print(f"Saved {output}.")


if __name__ == "__main__":
    main()
