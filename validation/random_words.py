"""Write the words that particles would draw, without end, for a test battery to read.

python -m validation.random_words | dieharder -g 200 -a -Y 1 -k 2
"""

import contextlib
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.base.columns import assemble
from jaxpf.engine.vectorise import map_particles
from jaxpf.tracing.keys import Purpose, root_seed, seed_for

_STEPS = 2**15


def _siblings(key: jax.Array) -> jax.Array:
    first, second = jax.random.split(key)
    return jnp.concatenate([jax.random.bits(child, (2,)) for child in (first, *jax.random.split(second))])


@jax.jit
def _words(seed: int) -> jax.Array:
    """Few particles and many steps, so that neighbours of every kind are close in the output."""
    root = root_seed(jax.random.key(seed))
    steps = jax.vmap(lambda step: map_particles(_siblings, seed_for(root, Purpose.MOVE, step), 4), out_axes=1)
    return assemble(steps(jnp.arange(_STEPS))).swapaxes(0, 1)


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError):
        for seed in itertools.count():
            sys.stdout.buffer.write(np.asarray(_words(seed)).tobytes())
