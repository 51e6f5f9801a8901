"""What the flat interpreter promises to the keys that it holds open."""

import jax
import numpy as np

from jaxpf.tracing.flat.run import run_flat
from jaxpf.tracing.jaxprs import Program
from jaxpf.tracing.keys import OpenKey, particle_keys, root_seed
from tests.support import KEY


def test_numbers_written_in_the_program_reach_a_key_as_integers(monkeypatch):
    seen = []
    child = OpenKey.child
    monkeypatch.setattr(OpenKey, "child", lambda key, number: seen.append(number) or child(key, number))

    @jax.jit
    def draw(key):
        return jax.random.bits(jax.random.fold_in(jax.random.split(key)[1], 2**32 - 1))

    key = particle_keys(root_seed(KEY), 5)
    program = Program(draw, key)
    twice = jax.jit(lambda key: [run_flat(program, OpenKey.of(key)) for _ in range(2)])(key)
    assert seen == [0, 1, 2**32 - 1] * 2
    assert {type(number) for number in seen} == {int}
    np.testing.assert_array_equal(twice, [draw(key)] * 2)
