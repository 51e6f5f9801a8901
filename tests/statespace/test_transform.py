import chex
import numpy as np

import jaxpf as pf
from jaxpf.statespace.transform import make_transform


def test_transform_round_trip():
    params = {"a": -3.0, "b": 2.0, "c": np.array([0.1, 0.8]), "d": np.array([0.2, 0.3, 0.5]), "e": -7.0}
    constraints = {
        "a": pf.interval(-np.inf, 1),
        "b": pf.interval(1, 5),
        "c": pf.unit_interval,
        "d": pf.simplex,
    }
    transform = make_transform(constraints, params, list(params))
    vector = transform.unconstrain(params)
    chex.assert_shape(vector, (7,))
    for name, value in transform.constrain(vector, params).items():
        np.testing.assert_allclose(value, params[name], rtol=1e-5)
