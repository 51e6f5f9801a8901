import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.dates import num2date

import jaxpf as pf
from tests.series.test_dates import MODEL, MONTHLY
from tests.support import KEY, PHI, ar1_series

PROBLEM = KEY, MODEL, PHI, MONTHLY, 50


@pytest.fixture(autouse=True)
def _figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_tables_and_figures_have_the_owners_dates_and_names():
    filtered, smoothed = (
        pf.particle_filter(*PROBLEM, quantiles=[0.05, 0.95], history=True),
        pf.smooth(*PROBLEM),
    )
    for result in (filtered, smoothed, pf.exact.kalman_filter(MODEL, PHI, MONTHLY)):
        table = result.to_dataframe()
        assert table.index.equals(MONTHLY.index)
        np.testing.assert_allclose(table["state_sd"] ** 2, result.variance, 1e-5)
        ax = pf.plot.states(result, MONTHLY)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("month", "sales")
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.mean)
        np.testing.assert_array_equal(ax.lines[0].get_xdata(), MONTHLY.index)
    np.testing.assert_array_equal(filtered.to_dataframe()["state_q0.95"], filtered.quantiles[:, 1])
    np.testing.assert_array_equal(pf.plot.ess(filtered).lines[0].get_ydata(), filtered.ess)
    terms = pf.plot.conditional_log_likelihoods(filtered).lines[0].get_ydata()
    np.testing.assert_array_equal(terms, filtered.conditional_log_likelihoods)
    history, lineage = jax.device_get(filtered.history), pf.plot.ancestry(filtered).lines[-1].get_ydata()
    assert lineage[-2] == history.particles[-2, history.ancestors[-1, -1]]


@pytest.mark.slow
def test_a_backtest_has_the_owners_names():
    assert pf.backtest(*PROBLEM, horizon=2, num_paths=10).to_dataframe().index[1] == ("sales", 2)


@pytest.mark.slow
def test_a_surface_is_drawn_with_its_axes_in_order():
    surface = pf.likelihood_surface(*PROBLEM, grid={"sigma_y": [2.0, 1.0], "phi": [0.1, 0.5, 0.9]})
    assert surface.to_dataframe().loc[(1.0, 0.5), "log_likelihood"] == surface.log_likelihood[1, 1]
    assert pf.plot.surface(surface).collections[0].get_array()[2, 0] == surface.log_likelihood[1, 2]


@pytest.mark.slow
def test_a_profile_is_drawn_with_its_interval():
    profile = pf.profile(KEY, MODEL, {}, ar1_series(100), 500, name="phi", values=np.linspace(0, 0.95, 12))
    assert pf.plot.profile(profile).patches[0].get_x() == profile.interval[0]
    assert profile.to_dataframe().index.name == "phi"


def test_the_pit_histogram_counts_the_values_that_were_seen():
    ys = [0.0, 0.0, np.nan, 9.0]
    filtered = pf.particle_filter(KEY, pf.models.ar1(), {"phi": 0.0}, ys, 2_000, diagnostics=True)
    heights = [bar.get_height() for bar in pf.plot.pit(filtered).containers[0]]
    assert (sum(heights), sum(heights[4:6]), heights[-1]) == (3, 2, 1)
    with pytest.raises(ValueError, match="diagnostics=True"):
        pf.plot.pit(pf.particle_filter(*PROBLEM))


def test_a_geometric_grid_gets_a_log_scale():
    grid = {"phi": [0.05, 0.3, 0.55], "sigma_y": [0.3, 3.0, 30.0]}
    ax = pf.plot.surface(
        pf.likelihood_surface(KEY, pf.models.ar1(), {}, [1.0], 10, grid=grid, quasi_random=False)
    )
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert ax.get_ylim()[0] > 0


def test_units_share_a_time_axis_whose_dates_do_not_collide():
    dates = np.datetime64("2023-01-07") + np.timedelta64(7, "D") * np.arange(60)
    panel = pf.Panel({count: pf.Series(np.zeros(count), dates[:count]) for count in (60, 45, 40)})
    grid = pf.plot.states(pf.exact.kalman_filter(pf.models.ar1(), PHI, panel))
    grid[0].figure.canvas.draw()
    assert len({ax.get_xlim() for ax in grid}) == 1
    boxes = [label.get_window_extent() for label in grid[-1].get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_data_on_a_hidden_states_axis_are_named_in_the_legend():
    ahead = pf.forecast(*PROBLEM[:3], pf.particle_filter(*PROBLEM), 2, num_paths=20)
    own, hidden = (pf.plot.forecast(ahead, MONTHLY, name=name) for name in (None, "state"))
    assert own.get_legend_handles_labels()[1][-1] == "data"
    assert hidden.get_legend_handles_labels()[1][-1] == f"observed {own.get_ylabel()}"


@pytest.mark.parametrize(
    ("first", "days"), [("2021-03-06", 300), ("2021-12-20", 20), ("2021-03-06", 90), ("2021-01-01", 2000)]
)
def test_a_date_axis_names_the_year_of_its_first_mark_once(first, days):
    dates = np.datetime64(first) + np.timedelta64(days // 10, "D") * np.arange(11)
    series = pf.Series(np.zeros(11), dates, unit="day")
    ax = pf.plot.states(pf.exact.kalman_filter(pf.models.ar1(), PHI, series))
    ax.figure.canvas.draw()
    text = ax.get_xticklabels()[0].get_text() + ax.xaxis.get_offset_text().get_text()
    assert text.count(str(num2date(ax.get_xticks()[0]).year)) == 1


def test_a_name_that_starts_with_an_underscore_stays_in_the_legend():
    forecast = pf.forecast(KEY, MODEL, PHI, MONTHLY, 2, num_paths=50, scenarios={"_low": pf.Scenario()})
    labels = [text.get_text() for text in pf.plot.forecast(forecast).get_legend().get_texts()]
    assert any(label.startswith("_low, median") for label in labels)
