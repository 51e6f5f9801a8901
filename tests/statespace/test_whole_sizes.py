import numpy as np
import pytest

import jaxpf as pf
from jaxpf.statespace.parameters import complete_params
from tests.support import KEY


def decay(size, kind="binomial"):
    def observation(x, params, ctx):
        return pf.random.Poisson(x["I"])

    return pf.compartment_model({"I": size}, [pf.Flow("I", None, 0.1)], observation, max_dt=1, kind=kind)


@pytest.mark.parametrize("size", [10.5, np.array([3, 10.5]), np.float32(10.5)])
def test_a_fraction_of_an_individual_is_warned_of(size):
    with pytest.warns(pf.DataWarning, match=r"'I' starts at 10\.5, which is rounded to 10"):
        decay(size)


def test_so_is_one_in_a_parameter():
    model, params = decay("first"), {"first": 0.4}
    calls = (
        lambda: pf.simulate(KEY, model, params, 1),
        lambda: pf.log_likelihood(KEY, model, params, [0], 2),
        lambda: pf.OnlineFilter(KEY, model, params, 2),
    )
    for call in calls:
        with pytest.raises(pf.DataWarning, match=r"'first' = 0\.4, which is rounded to 0"):
            call()


@pytest.mark.slow
def test_so_is_a_functions_value_that_is_rounded_away():
    model = decay(lambda params, ctx: 1000 * params["share"])
    for call in (
        lambda params: pf.log_likelihood(KEY, model, params, [np.nan], 2),
        lambda params: pf.OnlineFilter(KEY, model, params, 2).update(np.nan),
    ):
        call({"share": 0.0174})
        with pytest.warns(pf.DataWarning, match=r"'I' starts at 0\.4, which is rounded to 0"):
            call({"share": 4e-4})


def test_no_alarm_for_arithmetic_a_fitted_size_or_real_compartments(recwarn):
    decay(0.07 * 100)
    decay(10.5, "diffusion")
    complete_params(decay("first"), {"first": 203.4})
    complete_params(decay("first", "skeleton"), {"first": 0.4})
    assert not recwarn.list
