"""Compiled programs last as long as their model, and no longer."""

import copy
import dataclasses
import gc
import pickle
import weakref

import jax
import jax.extend.backend
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.base import programs
from jaxpf.base.compiling import model_jit
from tests.support import KEY, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

YS = np.array([0.3, 1.0, -0.2])


def new_model():
    return pf.Model.from_distributions(
        lambda params, ctx: pf.random.Normal(0.0, 1.0),
        lambda x, params, ctx: pf.random.Normal(params["phi"] * x, 1.0),
        lambda x, params, ctx: pf.random.Normal(x, 1.0),
    )


@model_jit()
def doubled(model, x):
    return 2 * x


PHI = {"phi": 0.5}
USES = {
    "a filter": lambda model: pf.particle_filter(KEY, model, PHI, YS, 10),
    "a gradient": lambda model: jax.grad(pf.log_likelihood, 2)(KEY, model, PHI, YS, 10),
    "a proposal": lambda model: pf.particle_filter(KEY, model, PHI, YS, 10, proposal="optimal"),
    "a panel": lambda model: pf.particle_filter(KEY, model, PHI, pf.Panel({"a": YS, "b": YS}), 10),
    "a simulation": lambda model: pf.simulate(KEY, model, PHI, 3),
    "a smoother": lambda model: pf.smooth(KEY, model, PHI, YS, 300),
    "a forecast": lambda model: pf.forecast(KEY, model, PHI, YS, 2, num_paths=10),
    "an online filter": lambda model: pf.OnlineFilter(KEY, model, PHI, 10).update(1.0),
    "an extended Kalman filter": lambda model: pf.exact.extended_kalman_filter(model, PHI, YS),
    "a surface": lambda model: pf.likelihood_surface(KEY, model, {}, YS, 10, grid={"phi": [0.1, 0.2]}),
    "a fit": lambda model: pf.mle(KEY, model, PHI, YS, 50, num_iterations=2),
    "a chain": lambda model: pf.pmmh(
        KEY, model, PHI, YS, 10, log_prior=lambda p: norm.logpdf(p["phi"]), num_samples=5, num_warmup=5
    ),
    "a check": lambda model: pf.check(KEY, model, PHI, YS, 100),
}


def executables():
    """After something else has been compiled, which is when programs are freed."""
    gc.collect()
    model_jit()(lambda x: x).trace(1.0)
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
@pytest.mark.parametrize("use", [name if name == "a filter" else slow(name) for name in USES])
def test_a_discarded_model_frees_its_programs(use):
    USES[use](new_model())
    before = executables()
    model = new_model()
    USES[use](model)
    assert executables() > before
    original = weakref.ref(model)
    del model
    assert executables() <= before
    assert original() is None


def test_a_model_in_use_compiles_once_and_one_that_is_built_anew_at_most_twice(compilations):
    kept, functions = new_model(), vars(new_model()).copy()
    for _ in range(4):
        doubled(kept, 1.0)
        doubled(pf.Model(**functions), 1.0)
        executables()
    assert len(compilations) == 3


def test_the_programs_that_were_used_longest_ago_go_first(monkeypatch, compilations):
    monkeypatch.setattr(programs, "MAX_PROGRAMS", 2)
    first, second, third = new_model(), new_model(), new_model()
    for model in (first, second, first, third, first):
        doubled(model, 1.0)
    assert len(compilations) == 3
    doubled(second, 1.0)
    assert len(compilations) == 4


def test_a_model_that_has_been_used_can_be_copied_and_pickled():
    model = pf.Model(min, max, pow)
    doubled(model, 1.0)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert jax.tree.structure(other) == jax.tree.structure(model)


@dataclasses.dataclass
class Shrink:
    """Since it is not frozen, it cannot be hashed."""

    factor: float

    def __call__(self, key, x, params, ctx):
        return self.factor * x


def test_a_models_functions_need_not_be_hashable():
    model = pf.Model(lambda key, params, ctx: 4.0, Shrink(0.5), lambda y, x, params, ctx: -((y - x) ** 2))
    for _ in range(2):
        assert pf.particle_filter(KEY, model, {}, [1.0, 3.0], 2).log_likelihood == pytest.approx(-5)
