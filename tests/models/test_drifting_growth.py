import matplotlib
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpf as pf
from examples import influenza_season
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("quick_compiling")


@pytest.mark.parametrize("rate", [-0.3, 0.0, 0.7])
def test_the_reproduction_number_solves_the_renewal_equation(rate):
    interval = stats.gamma(4, scale=0.2)
    discounted = integrate.quad(lambda age: np.exp(-rate * age) * interval.pdf(age), 0, 50)[0]
    assert pf.models.reproduction_number(rate, interval.mean(), interval.std()) == pytest.approx(
        1 / discounted, 1e-5
    )


def test_a_steady_rate_is_found_in_one_place_or_many():
    rates = np.array([0.3, 0.2, 0.25])
    cases = np.round(500 * np.exp(np.outer(np.arange(12), rates)))
    steady = {"persistence": 1.0, "brake": 0.0, "growth_sd": 0.02, "k": 1e4}
    one = pf.exact.laplace_filter(pf.models.growth(1000), steady, cases[:, 0])
    assert one.mean["growth"][-1] == pytest.approx(0.3, abs=0.005)
    own = {"own_persistence": 1.0, "catch_up": 0.0, "level_sd": 0.01, "own_level_sd": 0.01}
    many = pf.exact.laplace_filter(pf.models.growth([1000] * 3), steady | own, cases)
    np.testing.assert_allclose(many.mean["growth"][-1], rates, atol=0.005)


@pytest.mark.slow
def test_particles_and_the_laplace_filter_agree():
    model = pf.models.growth(200)
    cases = pf.simulate(KEY, model, {}, 40).observations
    laplace = pf.exact.laplace_filter(model, {}, cases).log_likelihood
    assert pf.log_likelihood(KEY, model, {}, cases, 200_000) == pytest.approx(float(laplace), abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpf.ConvergenceWarning")
def test_the_season_runs_for_a_few_places(tmp_path):
    matplotlib.use("agg")
    influenza_season.main(tmp_path / "season.png", list(influenza_season.SHOWN))
    assert (tmp_path / "season.png").stat().st_size > 0
    assert len((tmp_path / "season.csv").read_text().splitlines()) == 1 + 4 * 4 * 23
