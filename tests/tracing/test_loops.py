import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.tracing import loops


@pytest.mark.parametrize("length", [12, 13])
def test_chunked_scan_is_a_scan(monkeypatch, length):
    monkeypatch.setattr(loops, "_MOST_STORED_BYTES", 0)

    def total(rate, scan):
        carry, outputs = scan(
            lambda x, y: (jnp.sin(rate * x + y), x), jnp.ones(()), jnp.arange(float(length))
        )
        return carry + outputs @ jnp.arange(length)

    ours, plain = (jax.value_and_grad(total)(0.7, scan) for scan in (loops.checkpointed_scan, jax.lax.scan))
    np.testing.assert_allclose(ours, plain, rtol=1e-5)
