"""How the drivers fill an accelerator. A CPU runs its program, and stands for a small device."""

import jax
import numpy as np
import pytest

import jaxpf as pf
from jaxpf.engine import hardware
from jaxpf.inference import surface
from jaxpf.inference.filter_likelihood import FilterLikelihood
from jaxpf.online.bundle import Bundle
from tests.support import AR1, KEY, PHI, ar1_log_likelihood, ar1_mle, ar1_series

YS = ar1_series(30)
PHIS = np.linspace(0, 0.9, 7)


@pytest.fixture(autouse=True, scope="module")
def _accelerator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPF_PROGRAM", "accelerator")
        patch.setattr(hardware, "_H100_MULTIPROCESSORS", 8)
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.fixture
def surface_calls(monkeypatch):
    """The temporaries' bytes of each call that a surface makes."""
    calls, on_cores = [], surface.on_cores

    def watched(program, tasks, *others):
        calls.extend([program.lower(*tasks[0]).compile().memory_analysis().temp_size_in_bytes] * len(tasks))
        return on_cores(program, tasks, *others)

    monkeypatch.setattr(surface, "on_cores", watched)
    return calls


def test_an_h100_is_filled_by_a_million_particles(monkeypatch):
    monkeypatch.setattr(hardware, "_H100_MULTIPROCESSORS", 132)
    device = hardware.hardware()
    assert (device.fill, device.small_filter) == (2**20, 8192)


def test_a_surfaces_replicates_share_a_call_and_keep_their_own_draws(surface_calls):
    def run(**options):
        return pf.likelihood_surface(
            KEY, AR1, {}, YS[:5], 500, grid={"phi": PHIS}, replicates=5, quasi_random=False, **options
        )

    together = run()
    assert len(surface_calls) == 1
    # Room for three replicates of every point, and then for three points: both leave padding.
    for filters, calls in ((21, 2), (3, 15)):
        surface_calls.clear()
        apart = run(memory_budget=filters * pf.estimate_memory(AR1, PHI, YS[:5], 500))
        assert len(surface_calls) == calls
        # A last bit may change one ancestor in 500. Other draws would change the result twenty times as much.
        np.testing.assert_allclose(apart.log_likelihood, together.log_likelihood, atol=1 / 500)
        np.testing.assert_allclose(apart.standard_error, together.standard_error, atol=1 / 500)


@pytest.mark.parametrize("filters", [5, 40])
def test_a_surface_over_a_panel_keeps_to_its_memory(filters, surface_calls):
    series = {name: ar1_series(3, seed=name) for name in range(16)}
    budget = filters * pf.estimate_memory(AR1, PHI, series[0], 8192)
    found = pf.likelihood_surface(
        KEY, AR1, {}, pf.Panel(series), 8192, grid={"phi": PHIS}, memory_budget=budget, quasi_random=False
    )
    assert budget / 8 < max(surface_calls) < 1.5 * budget
    exact = [sum(ar1_log_likelihood(ys, phi) for ys in series.values()) for phi in PHIS]
    # Each of the 48 terms has a variance of about 1 / 8,192.
    np.testing.assert_allclose(found.log_likelihood, exact, atol=4.5 * (48 / 8192) ** 0.5)


def test_a_fit_takes_few_full_calls(monkeypatch):
    useful, run = [], FilterLikelihood._run

    def watched(objective, params, varied, numbers):
        useful.append(len(numbers) * objective.problem.settings.num_particles)
        return run(objective, params, varied, numbers)

    monkeypatch.setattr(FilterLikelihood, "_run", watched)
    fit = pf.mle(KEY, AR1, {"phi": 0.0}, YS)
    best, error = ar1_mle(YS)
    assert fit.converged
    assert abs(fit.params["phi"] - best) < 4.5 * 0.025 * error
    assert np.median(useful) >= hardware.hardware().fill / 2
    assert len(useful) <= 12


def test_a_small_budget_is_not_spent_on_a_few_wide_calls():
    # Five full calls would use it up.
    fit = pf.mle(KEY, AR1, {"phi": 0.0}, YS, budget=1e7)
    best, error = ar1_mle(YS)
    assert fit.converged
    assert abs(fit.params["phi"] - best) < 4.5 * 0.025 * error


def test_a_batch_of_observations_waits_once_and_a_bad_one_changes_nothing(monkeypatch):
    waits, scalar = [], Bundle.scalar
    monkeypatch.setattr(Bundle, "scalar", lambda *arguments: waits.append(1) or scalar(*arguments))
    boxed = AR1.replace(
        log_observation=lambda y, x, params, ctx: jax.scipy.stats.uniform.logpdf(y, x - 5, 10)
    )
    live = pf.OnlineFilter(KEY, boxed, PHI, 100)
    live.update(YS)
    assert len(waits) == 1
    expected = pf.log_likelihood(KEY, boxed, PHI, YS, 100)
    with pytest.raises(pf.ImpossibleObservationError, match="99 at time 32"):
        live.update([0.0, 99.0, 0.0])
    assert live.num_observations == 30
    np.testing.assert_allclose(live.log_likelihood, expected, rtol=1e-6)
