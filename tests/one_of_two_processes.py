"""What each process of test_sharding.py runs. Arguments: address, count, number and a checkpoint."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf as pf
from examples import several_processes

several_processes.join(sys.argv[1:4])
several_processes.main(200_000)

# It makes a key, which must wait until the processes have joined.
from tests.support import AR1, KEY, PHI, ar1_log_likelihood, assert_unbiased, replicate  # noqa: E402

mesh, ys = pf.device_mesh(), np.array([0.5, 1.5])
values = replicate(lambda key: pf.log_likelihood(key, AR1, PHI, ys, 4, mesh=mesh), 30_000)
assert_unbiased(values, ar1_log_likelihood(ys, 0.6))

winner_takes_all = pf.Model(
    initial=lambda key, params, ctx: jax.random.normal(key),
    transition=lambda key, x, params, ctx: x,
    log_observation=lambda y, x, params, ctx: jnp.where(ctx.index == 0, 1e6 * x, 0),
)
result = pf.particle_filter(KEY, winner_takes_all, {}, ys, 40, mesh=mesh)
np.testing.assert_allclose([*np.asarray(result.ess), np.asarray(result.variance)[1]], [1, 40, 0], atol=1e-5)

grid = {"phi": [0, 0.3, 0.6]}
shared, alone = (pf.likelihood_surface(KEY, AR1, PHI, ys, 30, grid=grid, mesh=each) for each in (mesh, None))
np.testing.assert_allclose(shared.log_likelihood, alone.log_likelihood, 1e-5)

live = pf.OnlineFilter(KEY, AR1, PHI, 400, mesh=mesh)
live.update(ys)
live.save(sys.argv[4])
live = pf.OnlineFilter.load(sys.argv[4], AR1, mesh=mesh)
live.update(0.0)
print("checked", flush=True)
while True:
    live.update(0.0)
