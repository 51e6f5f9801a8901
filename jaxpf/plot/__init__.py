"""Figures of results. Each function draws on ``ax``, or on new axes, and returns them.

A panel's result is drawn as small multiples, one for each unit, and the axes then come as an array.
"""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("Figures need matplotlib: pip install matplotlib.")

from jaxpf.plot.backtests import calibration, fans, scores
from jaxpf.plot.diagnostics import ancestry, conditional_log_likelihoods, ess, pit, probes
from jaxpf.plot.parameters import pairs, prior_and_posterior, profile, surface, trace
from jaxpf.plot.series import forecast, states

__all__ = [
    "ancestry",
    "calibration",
    "conditional_log_likelihoods",
    "ess",
    "fans",
    "forecast",
    "pairs",
    "pit",
    "prior_and_posterior",
    "probes",
    "profile",
    "scores",
    "states",
    "surface",
    "trace",
]
