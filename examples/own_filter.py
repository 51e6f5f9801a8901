"""A filter of your own, from public names alone, and a fit with it.

Each particle tries several successors, keeps one in proportion to its density, and carries their
mean density as its weight: nested SMC (Naesseth, Lindsten and Schon 2015).
"""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf as pf


@dataclasses.dataclass(frozen=True)
class BestOfSeveral(pf.FilterKind):
    tries: int = 8
    particlewise = True

    def move(self, key: jax.Array, step: pf.Step, particles: object) -> tuple[object, jax.Array]:
        trial_key, choice_key = jax.random.split(key)
        trial_keys = jax.random.split(trial_key, self.tries)
        candidates = jax.vmap(step.propagate, (0, None))(trial_keys, particles)
        log_densities = jax.vmap(step.weigh)(candidates)
        kept = jax.random.categorical(choice_key, log_densities, axis=0)
        moved = jax.tree.map(lambda leaf: leaf[kept, jnp.arange(len(kept))], candidates)
        return moved, jax.nn.logsumexp(log_densities, axis=0) - jnp.log(self.tries)


def main(num_particles: int = 500, output: Path = Path("output/own_filter.png")) -> None:
    key, model = jax.random.key(0), pf.models.ar1()
    ys = pf.simulate(key, model, {"phi": 0.6}, 50).observations
    own = pf.Filter(kind=BestOfSeveral())

    fit = pf.mle(key, model, {"phi": 0.0}, ys, num_particles, filter=own, method="derivative_free")
    exact = pf.exact.kalman_filter(model, fit.params, ys).log_likelihood
    print(f"log-likelihood {fit.log_likelihood:.2f} (exactly {exact:.2f}) at phi {fit.params['phi']:.3f}")

    grid = {"phi": np.linspace(0, 0.95, 20)}
    surface = pf.likelihood_surface(key, model, {}, ys, num_particles, grid=grid, filter=own)
    output.parent.mkdir(exist_ok=True)
    pf.plot.surface(surface).figure.savefig(output)


if __name__ == "__main__":
    main()
