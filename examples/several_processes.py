"""One filter whose particles are shared between processes.

On one machine, in two shells:

    python examples/several_processes.py 127.0.0.1:7311 2 0
    python examples/several_processes.py 127.0.0.1:7311 2 1

Under Slurm or on a TPU slice, give no arguments: JAX finds the other processes itself.
"""

import sys

import jax

import jaxpf as pf


def join(arguments: list[str]) -> None:
    if not arguments:
        jax.distributed.initialize()
        return
    address, count, number = arguments
    jax.distributed.initialize(
        address,
        int(count),
        int(number),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        # How long the others wait for a process that has died.
        heartbeat_timeout_seconds=20,
    )


def main(num_particles: int = 1_000_000) -> None:
    # Every process makes the same calls with the same key, and gets the same answer.
    key, model, params, mesh = jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, pf.device_mesh()
    ys = pf.simulate(key, model, params, 50).observations
    estimate = pf.log_likelihood(key, model, params, ys, num_particles, mesh=mesh)
    exact = pf.exact.kalman_filter(model, params, ys).log_likelihood
    print(f"log-likelihood {estimate:.3f} on {mesh.size} devices; exactly {exact:.3f}", flush=True)


if __name__ == "__main__":
    join(sys.argv[1:])
    main()
