"""Published likelihoods of three epidemics, in float32."""

from collections.abc import Iterator
from typing import Any

import jaxpf as pf
from validation.common import Outcome, replicated, within
from validation.data import reference_table

CONSETT_PARAMS = {"beta": 3.629251, "gamma": 2, "rho": 0.0556942, "susceptible": 0.6125641, "k": 10}


def _compare(expected: float, margin: float, *arguments: Any) -> Iterator[Outcome]:
    estimate, error = replicated(lambda key: pf.log_likelihood(key, *arguments), runs=8)
    yield within(f"log-mean-exp of 8 runs of {arguments[-1]:,} particles", expected, estimate, margin, error)


def london() -> Iterator[Outcome]:
    model, params = pf.models.measles(), pf.models.LONDON_MEASLES_PARAMS
    return _compare(-3801.6, 1.5, model, params, pf.datasets.london_measles(), 10_000)


def dacca() -> Iterator[Outcome]:
    model, params = pf.models.cholera(), pf.models.DACCA_CHOLERA_PARAMS
    return _compare(-3748.2, 1.0, model, params, pf.datasets.dacca_cholera(), 10_000)


def consett_model_and_data() -> tuple[pf.Model, pf.Series]:
    table = reference_table("consett_1948.csv")
    return pf.models.sir(38_000, max_dt=1 / 7), pf.Series(table["cases"], table["week"], t0=0)


def consett() -> Iterator[Outcome]:
    model, data = consett_model_and_data()
    return _compare(-104.45, 0.3, model, CONSETT_PARAMS, data, 50_000)
