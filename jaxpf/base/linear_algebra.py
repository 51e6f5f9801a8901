"""Small linear systems, without LAPACK, whose batched solves can hang if two threads make them at once."""

import jax.numpy as jnp
from jax import Array, lax


def gauss_jordan(matrix: Array, right: Array) -> Array:
    """Solve ``matrix @ x = right`` for the columns of ``right``, by Gauss-Jordan elimination.

    No rows are exchanged, so the matrix must be positive definite or diagonally dominant.
    """

    def eliminate(index: Array, system: Array) -> Array:
        row = system[index] / system[index, index]
        return (system - jnp.outer(system[:, index], row)).at[index].set(row)

    size = len(matrix)
    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))[:, size:]
