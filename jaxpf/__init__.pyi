# The public names. Each is imported when it is first used.
from . import datasets, exact, models, plot, random, samplers
from .engine.archive import CheckpointError
from .engine.feynman_kac import FeynmanKac
from .engine.shapes import ConvergenceWarning, ModelError, ZeroLikelihoodWarning
from .engine.shards import device_mesh
from .engine.step import Status
from .filters import online
from .filters.forecasts.backtest import Backtest, backtest
from .filters.forecasts.forecast import forecast
from .filters.forecasts.results import Forecast
from .filters.forecasts.scenarios import Scenario
from .filters.iterated import iterated_auxiliary_filter
from .filters.online.live import ImpossibleObservationError, OnlineFilter
from .filters.particle_filter import estimate_memory, log_likelihood, particle_filter
from .filters.proposals import Proposal
from .filters.results import FilterResult
from .filters.smoothing import DepletionWarning, Smoothed, smooth
from .filters.twisting import Twisting
from .inference.bayes.particle_count import tune_num_particles
from .inference.bayes.particle_gibbs import particle_gibbs
from .inference.bayes.pmmh import pmmh
from .inference.bayes.posterior import Posterior
from .inference.bayes.smc2 import smc2
from .inference.fit import Fit
from .inference.long_run import InterruptedWarning
from .inference.mle import mle
from .inference.profile import Profile, ProfileWarning, profile
from .inference.surface import Surface, likelihood_surface
from .io.errors import DataError
from .io.reader import read_series
from .statespace.compartments import RandomWalk, compartment_model
from .statespace.constraints import interval, positive, simplex, unit_interval
from .statespace.covariates import Covariates
from .statespace.flows import Flow
from .statespace.integrators import euler_maruyama, runge_kutta
from .statespace.model import Context, Model
from .statespace.resets import every
from .statespace.series import Series
from .statespace.simulate import Simulation, simulate
from .statespace.skips import DataWarning

__version__: str

__all__ = [
    "Backtest",
    "CheckpointError",
    "Context",
    "ConvergenceWarning",
    "Covariates",
    "DataError",
    "DataWarning",
    "DepletionWarning",
    "FeynmanKac",
    "FilterResult",
    "Fit",
    "Flow",
    "Forecast",
    "ImpossibleObservationError",
    "InterruptedWarning",
    "Model",
    "ModelError",
    "OnlineFilter",
    "Posterior",
    "Profile",
    "ProfileWarning",
    "Proposal",
    "RandomWalk",
    "Scenario",
    "Series",
    "Simulation",
    "Smoothed",
    "Status",
    "Surface",
    "Twisting",
    "ZeroLikelihoodWarning",
    "backtest",
    "compartment_model",
    "datasets",
    "device_mesh",
    "estimate_memory",
    "euler_maruyama",
    "every",
    "exact",
    "forecast",
    "interval",
    "iterated_auxiliary_filter",
    "likelihood_surface",
    "log_likelihood",
    "mle",
    "models",
    "online",
    "particle_filter",
    "particle_gibbs",
    "plot",
    "pmmh",
    "positive",
    "profile",
    "random",
    "read_series",
    "runge_kutta",
    "samplers",
    "simplex",
    "simulate",
    "smc2",
    "smooth",
    "tune_num_particles",
    "unit_interval",
]
