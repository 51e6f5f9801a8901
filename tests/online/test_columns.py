"""Columns go by their names. The models have no noise, so SciPy gives their likelihoods."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf as pf
from jaxpf.base.archive import read_archive, write_archive
from tests.support import AR1, KEY, PHI

pytestmark = pytest.mark.usefixtures("quick_compiling")

MEANS = np.array([0.0, 5.0, -3.0])
FRAME = pd.DataFrame(MEANS + np.random.default_rng(0).normal(size=(4, 3)), columns=["a", "b", "c"])
EXACT = stats.norm.logpdf(FRAME, MEANS).sum()
# A cycle, which is not its own inverse.
LATER = FRAME.iloc[2:][["c", "a", "b"]]
FLAT = pf.Model(
    lambda key, params, ctx: 0.0,
    lambda key, x, params, ctx: x,
    lambda y, x, params, ctx: norm.logpdf(y, MEANS),
    lambda key, x, params, ctx: jnp.asarray(MEANS),
)
NESTED = FLAT.replace(
    log_observation=lambda y, x, params, ctx: {"towns": norm.logpdf(y["towns"], MEANS)},
    sample_observation=lambda key, x, params, ctx: {"towns": jnp.asarray(MEANS)},
)


def read(frame):
    text = frame.set_axis(frame.index + 1).to_csv(index_label="t")
    return pf.read_series(io.StringIO(text), time="t", columns=list(frame))


FORMS = {
    "frame": lambda frame: [frame],
    "rows": lambda frame: [row for _, row in frame.iterrows()],
    "list": lambda frame: [[frame.iloc[0], frame.iloc[1][::-1]]],
    "series": lambda frame: [pf.Series(frame, frame.index + 1.0)],
    "file": lambda frame: [read(frame)],
}


def fed(pieces, live=None, model=FLAT):
    live = live or pf.OnlineFilter(KEY, model, {}, 2)
    for piece in pieces:
        live.update(piece)
    return live


@pytest.mark.parametrize("first", FORMS)
@pytest.mark.parametrize("second", FORMS)
def test_any_form_is_matched_with_any_other_across_a_restart(first, second, tmp_path):
    fed(FORMS[first](FRAME.iloc[:2])).save(tmp_path / "live")
    live = fed(FORMS[second](LATER), pf.OnlineFilter.load(tmp_path / "live", FLAT))
    assert live.log_likelihood == pytest.approx(EXACT, 1e-5)


@pytest.mark.parametrize("form", ["frame", "rows", "list"])
def test_frames_inside_a_dict(form):
    pieces = [pf.Series({"towns": FRAME.iloc[:2]}), *({"towns": piece} for piece in FORMS[form](LATER))]
    assert fed(pieces, model=NESTED).log_likelihood == pytest.approx(EXACT, 1e-5)


def test_arrays_and_numbered_columns_go_by_position_until_names_come():
    values = FRAME.to_numpy()
    pieces = [pd.DataFrame(values[:1]), FRAME.iloc[1], values[2], LATER.iloc[1]]
    assert fed(pieces).log_likelihood == pytest.approx(EXACT, 1e-5)


def test_a_checkpoint_without_headers_goes_by_its_series_columns(tmp_path):
    fed([pf.Series(FRAME.iloc[:2])]).save(path := tmp_path / "live")
    saved = read_archive(path, "OnlineFilter")
    del saved.metadata["headers"]
    write_archive(path, saved)
    assert fed([LATER], pf.OnlineFilter.load(path, FLAT)).log_likelihood == pytest.approx(EXACT, 1e-5)


@pytest.mark.parametrize("names", ["dab", "ab", "abcd", "aab"])
def test_names_that_cannot_be_matched_are_refused_and_change_nothing(names):
    live = fed([FRAME.iloc[:2]])
    with pytest.raises(ValueError, match=r"but were \['a', 'b', 'c'\]"):
        live.update(pd.DataFrame(np.zeros((1, len(names))), columns=list(names)))
    assert fed([LATER], live).log_likelihood == pytest.approx(EXACT, 1e-5)


def test_a_column_renamed_in_its_place_is_taken_with_a_warning():
    with pytest.warns(pf.DataWarning, match="rename them"):
        live = fed([FRAME.iloc[:2], FRAME.iloc[2:].rename(columns={"b": "B"})])
    assert live.log_likelihood == pytest.approx(EXACT, 1e-5)
    scalar = pf.OnlineFilter(KEY, AR1, PHI, 2)
    fed([FRAME["a"], FRAME[["a"]].iloc[0], FRAME["a"].iloc[:1]], scalar)
    with pytest.warns(pf.DataWarning, match=r"\['b'\], but were \['a'\]"):
        scalar.update(FRAME["b"])


@pytest.mark.parametrize(
    ("rows", "cause"), [([1, 2], "go from 2024-01-02 to 2024-01-02"), ([3], "skip from")]
)
def test_dated_rows_that_do_not_follow_on(rows, cause, tmp_path):
    dated = FRAME.set_axis(pd.date_range("2024-01-01", periods=4))
    assert fed([dated.iloc[:1], dated.iloc[1:]]).log_likelihood == pytest.approx(EXACT, 1e-5)
    fed([dated.iloc[:2]]).save(tmp_path / "live")
    with pytest.warns(pf.DataWarning, match=cause):
        pf.OnlineFilter.load(tmp_path / "live", FLAT).update(dated.iloc[rows])


def test_a_covariates_columns_in_updates_forecasts_and_scenarios(tmp_path):
    model = FLAT.replace(sample_observation=lambda key, x, params, ctx: ctx.covariates["u"])
    model = model.replace(log_observation=lambda y, x, params, ctx: norm.logpdf(y, ctx.covariates["u"]))
    means = pd.DataFrame([MEANS, MEANS], columns=FRAME.columns)
    turned = means[LATER.columns]
    live = pf.OnlineFilter(KEY, model, {}, 2)
    live.update(pf.Series(FRAME.iloc[:2], covariates=pf.Covariates([0, 2], {"u": means})))
    live.save(tmp_path / "live")
    live = pf.OnlineFilter.load(tmp_path / "live", model)
    live.update(LATER.iloc[0], covariates={"u": turned.iloc[0]})
    live.update(LATER.iloc[1], covariates=pf.Covariates([4, 5], {"u": turned}))
    assert live.log_likelihood == pytest.approx(EXACT, 1e-5)
    scenarios = {"double": pf.Scenario(covariates=pf.Covariates([4, 6], {"u": 2 * turned}))}
    ahead = live.forecast(
        2, covariates=pf.Covariates([5, 6], {"u": turned}), scenarios=scenarios, num_paths=2
    )
    np.testing.assert_allclose(ahead.observations.mean, means, atol=1e-5)
    np.testing.assert_allclose(ahead.scenarios["double"].observations.mean, 2 * means, atol=1e-5)
