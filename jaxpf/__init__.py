"""Particle filtering in JAX: likelihoods, hidden states and parameters of state-space models."""

from jaxpf import datasets, exact, models, random
from jaxpf.engine.archive import CheckpointError
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.shapes import ModelError, ZeroLikelihoodWarning
from jaxpf.engine.step import Status
from jaxpf.filters.iterated import iterated_auxiliary_filter
from jaxpf.filters.particle_filter import log_likelihood, particle_filter
from jaxpf.filters.proposals import Proposal
from jaxpf.filters.results import FilterResult
from jaxpf.filters.smoothing import DepletionWarning, Smoothed, smooth
from jaxpf.filters.twisting import Twisting
from jaxpf.inference.bayes.particle_count import tune_num_particles
from jaxpf.inference.bayes.particle_gibbs import particle_gibbs
from jaxpf.inference.bayes.pmmh import pmmh
from jaxpf.inference.bayes.posterior import Posterior
from jaxpf.inference.bayes.smc2 import smc2
from jaxpf.inference.fit import ConvergenceWarning, Fit
from jaxpf.inference.long_run import InterruptedWarning
from jaxpf.inference.mle import mle
from jaxpf.inference.profile import Profile, ProfileWarning, profile
from jaxpf.inference.surface import Surface, likelihood_surface
from jaxpf.statespace.compartments import RandomWalk, compartment_model
from jaxpf.statespace.constraints import interval, positive, simplex, unit_interval
from jaxpf.statespace.covariates import Covariates
from jaxpf.statespace.flows import Flow
from jaxpf.statespace.integrators import euler_maruyama, runge_kutta
from jaxpf.statespace.model import Context, Model
from jaxpf.statespace.series import Series
from jaxpf.statespace.simulate import Simulation, simulate

__version__ = "0.1.0"

__all__ = [
    "CheckpointError",
    "Context",
    "ConvergenceWarning",
    "Covariates",
    "DepletionWarning",
    "FeynmanKac",
    "FilterResult",
    "Fit",
    "Flow",
    "InterruptedWarning",
    "Model",
    "ModelError",
    "Posterior",
    "Profile",
    "ProfileWarning",
    "Proposal",
    "RandomWalk",
    "Series",
    "Simulation",
    "Smoothed",
    "Status",
    "Surface",
    "Twisting",
    "ZeroLikelihoodWarning",
    "compartment_model",
    "datasets",
    "euler_maruyama",
    "exact",
    "interval",
    "iterated_auxiliary_filter",
    "likelihood_surface",
    "log_likelihood",
    "mle",
    "models",
    "particle_filter",
    "particle_gibbs",
    "pmmh",
    "positive",
    "profile",
    "random",
    "runge_kutta",
    "simplex",
    "simulate",
    "smc2",
    "smooth",
    "tune_num_particles",
    "unit_interval",
]
