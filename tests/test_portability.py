import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_series

YS = ar1_series(10)
PROGRAMS = {
    "filter": lambda key, params: pf.particle_filter(key, AR1, params, YS, 2000, quantiles=[0.5]).quantiles,
    "gradient": lambda key, params: jax.grad(pf.log_likelihood, 2)(key, AR1, params, YS, 2000),
    "surface": lambda key, params: (
        pf.likelihood_surface(
            key, AR1, params, YS, 2000, grid={"phi": np.linspace(0, 1, 5)}, replicates=2
        ).best
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_lowers_for_accelerators_without_calling_the_host(name, platform):
    module = jax.export.export(jax.jit(PROGRAMS[name]), platforms=[platform])(KEY, PHI).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"stablehlo\.(custom_call @\w*callback|send|recv|infeed|outfeed)", module)
    # The CPU's triangular products, of low precision on accelerators, are left out.
    assert "dot_general" not in module


def test_the_other_filters_lower_in_full_precision():
    model = pf.models.stochastic_volatility()

    def program(key, params):
        problem = key, model, params, YS, 2000
        return (
            pf.iterated_auxiliary_filter(*problem, resampling="residual", diagnostics=True),
            pf.smooth(*problem, proposal="linearised", resampling="stratified"),
            pf.exact.kalman_smoother(pf.models.ar1(), {"phi": params["phi"]}, YS),
        )

    params = {"phi": 0.9, "sigma": 0.3, "beta": 1.0}
    module = jax.export.export(jax.jit(lambda *a: jax.tree.leaves(program(*a))), platforms=["cuda", "tpu"])(
        KEY, params
    ).mlir_module()
    assert "callback" not in module
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products
    assert all("HIGHEST" in product for product in products)


def test_import_is_light_and_changes_no_configuration():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxpf;"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules);"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
