import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.tracing.fusion import materialise


def test_materialise_keeps_the_compiler_from_fusing():
    def kernels(barrier):
        program = (
            jax.jit(lambda x: jnp.abs(barrier(x * x + 1)) * x).lower(np.ones((11, 6), np.float32)).compile()
        )
        return program.as_text().count(" fusion(")

    assert kernels(materialise) > kernels(lambda x: x)
