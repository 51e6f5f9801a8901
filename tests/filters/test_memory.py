import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.filters import batches
from jaxpf.filters.problem import make_problem
from tests.support import AR1, KEY, PHI, ar1_series

YS = ar1_series(20)
WIDE = AR1.replace(
    initial=lambda key, params, ctx: jnp.zeros(30),
    transition=lambda key, x, params, ctx: params["phi"] * x + jax.random.normal(key, x.shape),
    log_observation=lambda y, x, params, ctx: -((y - x.mean()) ** 2),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"), [(AR1, {}), (WIDE, {}), (AR1, {"history": True}), (AR1, {"mesh": pf.device_mesh()})]
)
@pytest.mark.parametrize("double", [False, True])
def test_the_estimate_is_near_the_compilers(model, options, double):
    problem = model, PHI, YS, 2**20
    with jax.enable_x64(double):
        program = jax.jit(lambda key: pf.particle_filter(key, *problem, **options)).lower(KEY)
        analysis, estimate = program.compile().memory_analysis(), pf.estimate_memory(*problem, **options)
    ratio = estimate / (analysis.temp_size_in_bytes + analysis.output_size_in_bytes)
    assert 1 / 1.5 < ratio < 1.5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: pf.log_likelihood(KEY, AR1, PHI, YS, 10**9),
            "1,000,000,000 particles would take about 40 GB.*`mesh`",
        ),
        (lambda: pf.particle_filter(KEY, AR1, PHI, YS, 10**7, history=True), "leave out `history`"),
        (lambda: pf.smooth(KEY, AR1, PHI, YS, 10**7), "fixed_lag"),
        (lambda: pf.forecast(KEY, AR1, PHI, YS, 1000, num_paths=10**7), "`num_paths`"),
        (
            lambda: pf.likelihood_surface(KEY, AR1, PHI, YS, 10, grid=dict.fromkeys("abcd", np.ones(10**4))),
            "`grid`",
        ),
    ],
)
def test_what_cannot_fit_is_refused_before_a_filter_is_compiled(call, cause, monkeypatch, compilations):
    monkeypatch.setenv("JAXPF_MEMORY", "1e9")
    with pytest.raises(MemoryError, match=cause):
        call()
    assert not [event for event in compilations if "filter" in str(event) or "likelihood" in str(event)]


def test_batches_are_split_to_fit(monkeypatch):
    problem = make_problem(WIDE, YS, 100, pf.Filter())
    monkeypatch.setenv("JAXPF_MEMORY", str(7 * pf.estimate_memory(WIDE, PHI, YS, 100)))
    assert batches.max_at_once(problem, PHI) == 3
