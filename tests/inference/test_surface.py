import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.inference import surface as surface_module
from tests.support import AR1, KEY, PHI, ar1_series, assert_within_errors

YS = ar1_series(10)


def test_surface_matches_kalman_within_its_standard_errors():
    # Not in alphabetical order, which is how JAX would sort a dict.
    grid, model = {"sigma_y": [0.8, 1.0, 1.5], "phi": [0.0, 0.6]}, pf.models.ar1()
    surface = pf.likelihood_surface(KEY, model, {}, YS, 1000, grid=grid, replicates=60)
    exact = np.array(
        [
            [
                pf.exact.kalman_filter(model, {"sigma_y": sd, "phi": phi}, YS).log_likelihood
                for phi in grid["phi"]
            ]
            for sd in grid["sigma_y"]
        ]
    )
    assert_within_errors(surface.log_likelihood, exact, surface.standard_error, cap=0.135)
    row, column = np.unravel_index(np.argmax(surface.log_likelihood), (3, 2))
    assert surface.best == pytest.approx(
        {"sigma_y": grid["sigma_y"][row], "phi": grid["phi"][column], "sigma_x": 1}
    )
    assert list(jax.tree.map(jnp.asarray, surface).grid) == ["sigma_y", "phi"]


@pytest.mark.slow
def test_points_share_random_numbers_whatever_the_batches():
    phis = np.linspace(0, 0.9, 5)
    expected = [pf.log_likelihood(KEY, AR1, {"phi": phi}, YS, 30, quasi_random=False) for phi in phis]

    def run(key, phis, budget=2**30):
        options = {"memory_budget": budget, "quasi_random": False}
        return pf.likelihood_surface(key, AR1, PHI, YS, 30, grid={"phi": phis}, **options)

    for surface in (run(KEY, phis), run(KEY, phis, 1), jax.jit(run, static_argnums=2)(KEY, phis, 25_000)):
        np.testing.assert_allclose(surface.log_likelihood, expected, rtol=1e-5)
        assert np.isnan(surface.standard_error).all()


@pytest.mark.slow
def test_batches_keep_to_the_memory_budget(monkeypatch):
    # A model whose temporaries are far larger than its state.
    model = AR1.replace(
        transition=lambda key, x, p, ctx: jnp.sort(p["phi"] * x + jax.random.normal(key, (50,)))[25]
    )
    on_cores, seen = surface_module.on_cores, {}

    def counted(program, tasks, workers, finished):
        seen["bytes"] = program.lower(*tasks[0]).compile().memory_analysis().temp_size_in_bytes
        seen.update(tasks=len(tasks), workers=workers)
        return on_cores(program, tasks, workers, finished)

    monkeypatch.setattr(surface_module, "on_cores", counted)
    monkeypatch.setattr("jaxpf.filters.batches.usable_cores", lambda: 64)
    grid = {"phi": np.linspace(0, 1, 40)}
    pf.likelihood_surface(KEY, model, PHI, YS[:2], 1000, grid=grid, memory_budget=4e6, quasi_random=False)
    assert 1 < seen["tasks"] < 40
    assert seen["workers"] * seen["bytes"] < 4e6


@pytest.mark.slow
def test_a_failed_point_is_marked_and_is_never_best():
    with pytest.warns(RuntimeWarning, match=r"NaN or \+inf at 1 of 2 grid points"):
        surface = pf.likelihood_surface(KEY, AR1, PHI, YS, 30, grid={"phi": [np.nan, 0.5]})
    assert list(surface.status) == [pf.Status.INVALID, pf.Status.OK]
    assert surface.best == {"phi": 0.5}
    with pytest.raises(pf.ModelError, match=r"Every point of the grid failed\. `transition`"):
        pf.likelihood_surface(KEY, AR1, PHI, YS, 30, grid={"phi": [np.nan, np.nan]})


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"phy": [0.1]}, "does not depend on 'phy'. Did you mean 'phi'"),
        ({}, "at least one entry"),
        ({"phi": []}, "at least one value"),
        ({"phi": np.zeros((3, 2))}, r"values of shape \(2,\)"),
    ],
)
def test_bad_grids_are_named(grid, message):
    with pytest.raises(ValueError, match=message):
        pf.likelihood_surface(KEY, AR1, PHI, YS, 30, grid=grid)


def test_a_parameter_given_as_a_list_is_compared_with_its_grid():
    with pytest.raises(ValueError, match=r"the parameter has shape \(2,\)"):
        pf.likelihood_surface(KEY, AR1, {"phi": [0.1, 0.2]}, YS, 30, grid={"phi": [0.5]})


@pytest.mark.slow
def test_progress_is_shown_only_when_wanted(capsys):
    for progress in (None, True):
        pf.likelihood_surface(KEY, AR1, PHI, YS, 30, grid={"phi": [0.1, 0.2]}, progress=progress)
        assert ("likelihood surface" in capsys.readouterr().err) == bool(progress)
