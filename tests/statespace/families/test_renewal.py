import jax
import numpy as np
import pytest
from scipy import stats

import jaxpf as pf
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("quick_compiling")

GENERATION, DELAY = [0.3, 0.5, 0.2], [0.1, 0.2, 0.3, 0.4]
MODEL = pf.models.renewal(GENERATION, DELAY)


def test_a_path_and_its_density_follow_the_equations():
    params = {"day_3": np.log(2), "k": 7.0}
    series = pf.Series(np.zeros(12), covariates={"completeness": np.linspace(1, 0.5, 12)})
    path = pf.simulate(KEY, MODEL, params, series).states
    infections = np.asarray(path["infections"])
    np.testing.assert_allclose(
        infections[3:], path["R"][3:] * np.convolve(infections, GENERATION)[2:11], 1e-5
    )
    ctx = pf.Context(np.float32(10), 1.0, 9, {"completeness": 0.6}, 0.0)
    density = MODEL.log_observation(
        90, jax.tree.map(lambda leaf: leaf[9], path), {**MODEL.defaults, **params}, ctx
    )
    mean = 0.6 * 2 * 7 / 8 * np.convolve(infections, DELAY)[9]
    assert density == pytest.approx(stats.nbinom.logpmf(90, 7, 7 / (7 + mean)), rel=1e-4)


def test_a_mean_and_an_sd_give_shares_with_those_moments():
    system = pf.models.renewal(6, 9, 2.5, 4).transition.__self__
    for shares, first, expected in ((system.generation, 1, (6, 2.5)), (system.delay, 0, (9, 4))):
        law = stats.rv_discrete(values=(first + np.arange(len(shares)), shares))
        assert (law.mean(), law.std()) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize(
    "arguments", [(5, DELAY), ([0.5, 0.2], DELAY), (GENERATION, DELAY, 2.0), (-1, DELAY, 2)]
)
def test_what_is_no_law_is_refused(arguments):
    with pytest.raises(ValueError, match="`generation` must be a vector of shares that sum to 1"):
        pf.models.renewal(*arguments)


def test_times_that_are_not_whole_days_are_refused():
    with pytest.raises(pf.ModelError, match="whole days apart"):
        pf.simulate(KEY, MODEL, {}, pf.Series([1, 2], [0.5, 1.0]))


@pytest.mark.parametrize("options", [{}, {"population": 1e5}])
def test_a_year_at_the_defaults_stays_within_the_population(options):
    model = pf.models.renewal(5, 7, 2, 3, **options)
    runs = jax.jit(jax.vmap(lambda key: pf.simulate(key, model, {}, 365)))(jax.random.split(KEY, 200))
    assert np.isfinite(runs.observations).all()
    assert runs.states["infections"].max() < options.get("population", 1e9)


def test_depletion_lowers_log_R_by_the_share_that_is_infected():
    model = pf.models.renewal(GENERATION, DELAY, population=2000)
    path = pf.simulate(KEY, model, {}, 12).states
    np.testing.assert_allclose(
        np.diff(path["log_R"]), path["trend"][1:] - path["infections"][:-1] / 2000, atol=1e-5
    )
    with pytest.raises(ValueError, match="`population` must be positive"):
        pf.models.renewal(GENERATION, DELAY, population=0)
