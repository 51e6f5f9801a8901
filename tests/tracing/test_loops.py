import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.tracing import loops


@pytest.mark.parametrize("length", [12, 13])
def test_chunked_scan_is_a_scan(monkeypatch, length):
    monkeypatch.setattr(loops, "_MAX_STORED_BYTES", 0)

    def total(rate, scan):
        carry, outputs = scan(
            lambda x, y: (jnp.sin(rate * x + y), x), jnp.ones(()), jnp.arange(float(length))
        )
        return carry + outputs @ jnp.arange(length)

    ours, plain = (jax.value_and_grad(total)(0.7, scan) for scan in (loops.checkpointed_scan, jax.lax.scan))
    np.testing.assert_allclose(ours, plain, rtol=1e-5)


def test_only_a_derivative_pays_for_the_chunks(monkeypatch):
    monkeypatch.setattr(loops, "_MAX_STORED_BYTES", 0)

    def total(rate):
        return loops.checkpointed_scan(
            lambda x, y: (jnp.sin(rate * x + y), None), jnp.ones(()), jnp.arange(13.0)
        )[0]

    def loops_in(function):
        return jax.jit(function).lower(0.7).as_text().count("stablehlo.while")

    assert loops_in(total) == 1
    assert loops_in(lambda rate: jax.jvp(total, (rate,), (1.0,))) == 3


def test_an_input_with_an_infinite_derivative_stays_out_of_a_chunked_one(monkeypatch):
    monkeypatch.setattr(loops, "_MAX_STORED_BYTES", 0)

    def total(rate):
        return loops.checkpointed_scan(
            lambda x, y: (x + rate * jnp.sqrt(y), None), jnp.zeros(()), jnp.arange(5.0) ** 2
        )[0]

    assert jax.jacfwd(total)(0.7) == jax.grad(total)(0.7) == 10
