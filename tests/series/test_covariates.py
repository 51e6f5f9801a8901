import numpy as np

import jaxpf as pf
from jaxpf.series.covariates import extended


def test_later_covariates_leave_earlier_times_alone():
    table = extended(pf.Covariates([0, 100], {"u": [0, 1]}), pf.Covariates([60, 70], {"u": [10, 20]}), 50)
    np.testing.assert_allclose(table.at([50, 59, 60, 65])["u"], [0.5, 0.59, 10, 15])
