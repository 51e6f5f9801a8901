import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import KEY


@pytest.mark.slow
def test_chunks_change_no_draw_and_bound_temporary_memory():
    def spread(key, x, params, ctx):
        noise = jax.random.normal(key, (40, 40))
        return x + jnp.sort(noise @ noise, axis=1)[:, 3].mean()

    model = pf.Model(lambda *_: 0.0, spread, lambda y, x, *_: norm.logpdf(y, x, 30))
    runs = [
        jax.jit(lambda key, m: pf.log_likelihood(key, m, {}, [0.0, 1.0], 500)).lower(KEY, chunked).compile()
        for chunked in (model, model.replace(chunk_size=16))
    ]
    np.testing.assert_allclose(runs[0](KEY, model), runs[1](KEY, model.replace(chunk_size=16)), 1e-5)
    assert runs[1].memory_analysis().temp_size_in_bytes < runs[0].memory_analysis().temp_size_in_bytes / 10
