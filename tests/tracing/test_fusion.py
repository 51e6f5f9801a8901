import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.tracing.fusion import materialise, particle_sum


def test_materialise_keeps_the_compiler_from_fusing():
    def kernels(barrier):
        program = (
            jax.jit(lambda x: jnp.abs(barrier(x * x + 1)) * x).lower(np.ones((11, 6), np.float32)).compile()
        )
        return program.as_text().count(" fusion(")

    assert kernels(materialise) > kernels(lambda x: x)


@pytest.mark.parametrize(("shape", "axis"), [((100_000,), 0), ((16_411, 3), 0), ((3, 16_411), 1), ((5,), 0)])
def test_a_sum_by_rows_is_the_sum(shape, axis):
    values = np.random.default_rng(0).integers(0, 100, shape).astype(np.float32)
    np.testing.assert_array_equal(particle_sum(values, axis), values.sum(axis))
