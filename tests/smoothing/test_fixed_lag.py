from types import SimpleNamespace

import jax.numpy as jnp

from jaxpf.smoothing.fixed_lag import FixedLag


def test_distinct_ancestors_are_counted_in_any_order():
    ancestors = jnp.array([3, 0, 3, 0, 1])
    ring = jnp.zeros((5, 1)), ancestors[:, None]
    state = SimpleNamespace(weights=SimpleNamespace(scaled=jnp.ones(5)))
    *_, distinct = FixedLag(0)._summarise(ring, state, jnp.int32(0))
    assert distinct == 3
