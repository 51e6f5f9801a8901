"""Sequential Monte Carlo for a fixed target: posteriors, evidence, optimisation and ABC."""

from jaxpf.samplers.abc_smc import abc
from jaxpf.samplers.general_smc import population_monte_carlo, smc
from jaxpf.samplers.results import Outcome, SamplerResult
from jaxpf.samplers.tempered_smc import ibis, tempering

__all__ = ["Outcome", "SamplerResult", "abc", "ibis", "population_monte_carlo", "smc", "tempering"]
