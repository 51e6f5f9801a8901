import jax
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.base import compiling
from tests.support import KEY


def test_options_reach_a_program_of_its_own_and_never_a_part_of_another():
    program = compiling.Jitted(lambda x: x + 1, lambda: {"no_such_option": 1})
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        program(1.0)
    # Even with arguments that are not traced, JAX refuses options inside a jit.
    assert jax.jit(lambda: program(1.0))() == jax.grad(lambda x: x * program(1.0))(0.0) == 2


@pytest.mark.parametrize(
    ("found", "width"), [(["X86_V4"], None), (["X86_V4", "AVX512_ICL"], 512), ([], None)]
)
def test_only_a_processor_that_gains_gets_wide_vectors(found, width, monkeypatch):
    monkeypatch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": {"found": found}})
    assert compiling._widest_vectors().get("xla_cpu_prefer_vector_width") == width


@pytest.mark.cpu_program
def test_the_vectors_width_changes_no_count():
    means = np.geomspace(0.1, 1e6, 200_000, dtype=np.float32)

    def draw(key, means):
        return pf.random.binomial(key, jax.numpy.round(3 * means), 1 / 3), pf.random.poisson(key, means)

    programs = (
        jax.jit(draw, compiler_options={"xla_cpu_prefer_vector_width": width}) for width in (256, 512)
    )
    np.testing.assert_array_equal(*(program(KEY, means) for program in programs))
