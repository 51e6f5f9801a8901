import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpf as pf
from tests.support import AR1, KEY, PHI, ar1_series

YS = ar1_series(10)
PROGRAMS = {
    "filter": lambda key, params: pf.particle_filter(key, AR1, params, YS, 2000, quantiles=[0.5]),
    "gradient": lambda key, params: jax.grad(pf.log_likelihood, 2)(key, AR1, params, YS, 2000),
    "surface": lambda key, params: (
        pf.likelihood_surface(
            key, AR1, params, YS, 2000, grid={"phi": np.linspace(0, 1, 5)}, replicates=2
        ).best
    ),
}


platforms = pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])


def lowered(program, platforms, params):
    """The text of all that a program returns. JAX refuses to export one that calls the host."""
    flat = jax.jit(lambda *arguments: jax.tree.leaves(program(*arguments)))
    return jax.export.export(flat, platforms=platforms)(KEY, params).mlir_module()


@platforms
def test_a_call_to_the_host_would_not_lower(platform):
    def talkative(key, x, params, ctx):
        jax.debug.callback(print, params)
        return AR1.transition(key, x, params, ctx)

    model = AR1.replace(transition=talkative)
    with pytest.raises((ValueError, NotImplementedError), match=r"lowering platform|host_callbacks"):
        lowered(lambda key, params: pf.log_likelihood(key, model, params, YS, 10), [platform], PHI)


@pytest.mark.parametrize("name", PROGRAMS)
@platforms
def test_lowers_for_accelerators_without_calling_the_host(name, platform):
    module = lowered(PROGRAMS[name], [platform], PHI)
    assert "stablehlo.while" in module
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
    module = lowered(program, ["cuda", "tpu"], params)
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products
    assert all("HIGHEST" in product for product in products)


def run_python(script):
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])


def test_filtering_loads_neither_pandas_nor_matplotlib():
    # `import jaxpf` alone is lazy, and loads nothing.
    run_python("""
import sys
import jax
import jaxpf as pf
repr(pf.particle_filter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [0.1, 0.2], 10))
loaded = {"pandas", "matplotlib"} & set(sys.modules)
assert not loaded, loaded
""")


def test_no_module_changes_jaxs_configuration():
    run_python("""
import importlib, pkgutil
import jax
before = dict(jax.config.values)
import jaxpf
for module in pkgutil.walk_packages(jaxpf.__path__, "jaxpf."):
    importlib.import_module(module.name)
changed = [name for name, value in before.items() if jax.config.values[name] != value]
assert not changed, changed
""")
