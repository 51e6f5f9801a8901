import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.stattools import acovf

import jaxpf as pf

YS, OTHER = np.random.default_rng(0).negative_binomial(1, 0.2, (2, 60)).astype(float)
GAPPED = np.where(np.arange(60) % 11 == 3, np.nan, YS)


@pytest.mark.parametrize("ys", [YS, GAPPED], ids=["whole", "gapped"])
def test_the_probes_are_those_of_numpy_and_statsmodels(ys):
    covariances = acovf(ys, adjusted=True, missing="conservative", fft=False)
    z = ys - np.nanmean(ys)
    table = np.column_stack([z[2:], z[1:-1], z[1:-1] ** 2, z[:-2]])
    table = table[~np.isnan(table).any(axis=1)]
    reference = np.where(np.isnan(ys), np.nan, OTHER)
    own, other = (np.sort(d[~np.isnan(d)] - np.nanmean(d)) for d in (np.diff(ys), np.diff(reference)))
    expected = [
        (pf.probes.mean, np.nanmean(ys)),
        (pf.probes.sd, np.nanstd(ys)),
        (pf.probes.zeros, np.sum(ys == 0)),
        (pf.probes.peak, [np.nanmax(ys), np.nanargmax(ys)]),
        (pf.probes.quantiles([0.1, 0.8]), np.nanquantile(ys, [0.1, 0.8])),
        (pf.probes.autocovariances([0, 1, 4]), covariances[[0, 1, 4]]),
        (pf.probes.autocorrelations([1, 4]), covariances[[1, 4]] / covariances[0]),
        (pf.probes.autoregression([1, 1, 2], [1, 2, 1]), np.linalg.lstsq(table[:, 1:], table[:, 0])[0]),
        (pf.probes.marginal(reference, 2), np.linalg.lstsq(np.column_stack([other, other**2]), own)[0]),
    ]
    for probe, value in expected:
        np.testing.assert_allclose(probe(ys), value, 1e-4, 1e-6)


def test_each_component_is_probed_by_itself():
    both = {"a": YS, "b": np.column_stack([OTHER, GAPPED])}
    np.testing.assert_allclose(pf.probes.sd(both), np.nanstd([YS, OTHER, GAPPED], axis=1), 1e-5)


def test_a_series_that_never_changes_has_finite_probes():
    for probe in (
        pf.probes.autocorrelations([1]),
        pf.probes.autoregression([1], [2]),
        pf.probes.marginal(YS),
    ):
        assert not probe(jnp.zeros(60)).any()
