# The public names. Each is imported when it is first used.
from . import datasets, exact, models, online, places, plot, probes, random, samplers, scores
from .backtesting.backtest import backtest
from .backtesting.results import Backtest
from .base.errors import (
    ApproximationWarning,
    CheckpointError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DepletionWarning,
    ImpossibleObservationError,
    InterruptedWarning,
    ModelError,
    ModelWarning,
    PairingWarning,
    PrecisionWarning,
    ProfileWarning,
    ZeroLikelihoodWarning,
)
from .engine.feynman_kac import FeynmanKac
from .engine.shards import device_mesh
from .engine.step import Status
from .examination.benchmarks import Benchmarks, benchmarks
from .examination.check import CheckReport, check
from .examination.probing import Probed, probe, synthetic_log_likelihood
from .filters.approximate import block_filter, ensemble_kalman_filter
from .filters.guide_learning import learn_lookahead
from .filters.iterated_auxiliary import iterated_auxiliary_filter
from .filters.methods.custom import FilterKind, Step
from .filters.methods.guided import Proposal
from .filters.methods.look_ahead import Guide
from .filters.methods.synthetic import Synthetic
from .filters.methods.twisted import Twisting
from .filters.options import Filter, FilterOptions
from .filters.particle_filter import estimate_memory, log_likelihood, particle_filter
from .filters.results import FilterResult
from .filters.spatial.block import Blocks
from .filters.spatial.ensemble import Ensemble
from .forecasting.forecast import forecast
from .forecasting.hub import hub_table
from .forecasting.nowcast import Nowcast, nowcast
from .forecasting.results import Forecast
from .forecasting.scenarios import Scenario
from .inference.bayes.particle_gibbs import particle_gibbs
from .inference.bayes.pmmh import pmmh
from .inference.bayes.population.driver import posterior
from .inference.bayes.posterior import Posterior
from .inference.bayes.smc2 import smc2
from .inference.bayes.tuning import tune_num_particles
from .inference.maximum.fit import Fit
from .inference.maximum.mle import mle
from .inference.maximum.profiles.profile import Profile, profile
from .inference.surface import Surface, likelihood_surface
from .io.panels import read_panel, read_releases
from .io.reader import read_series
from .online.live import OnlineFilter
from .series.covariates import Covariates
from .series.grid import every
from .series.panel import Panel
from .series.series import Series
from .simulation.simulate import Simulation, simulate
from .smoothing.smooth import Smoothed, smooth
from .statespace.constraints import interval, positive, positive_definite, simplex, unit_interval
from .statespace.curves import seasonal, spline
from .statespace.families.compartments import RandomWalk, compartment_model
from .statespace.families.events import Gillespie
from .statespace.families.flows import Flow
from .statespace.families.ode import ODE
from .statespace.families.waiting import Delay
from .statespace.integrators import euler_maruyama, runge_kutta
from .statespace.model import Context, Model
from .statespace.panels.by_member import ByMember
from .statespace.panels.each import Each

__version__: str

__all__ = [
    "ODE",
    "ApproximationWarning",
    "Backtest",
    "Benchmarks",
    "Blocks",
    "ByMember",
    "CheckReport",
    "CheckpointError",
    "Context",
    "ConvergenceWarning",
    "Covariates",
    "DataError",
    "DataWarning",
    "Delay",
    "DepletionWarning",
    "Each",
    "Ensemble",
    "FeynmanKac",
    "Filter",
    "FilterKind",
    "FilterOptions",
    "FilterResult",
    "Fit",
    "Flow",
    "Forecast",
    "Gillespie",
    "Guide",
    "ImpossibleObservationError",
    "InterruptedWarning",
    "Model",
    "ModelError",
    "ModelWarning",
    "Nowcast",
    "OnlineFilter",
    "PairingWarning",
    "Panel",
    "Posterior",
    "PrecisionWarning",
    "Probed",
    "Profile",
    "ProfileWarning",
    "Proposal",
    "RandomWalk",
    "Scenario",
    "Series",
    "Simulation",
    "Smoothed",
    "Status",
    "Step",
    "Surface",
    "Synthetic",
    "Twisting",
    "ZeroLikelihoodWarning",
    "backtest",
    "benchmarks",
    "block_filter",
    "check",
    "compartment_model",
    "datasets",
    "device_mesh",
    "ensemble_kalman_filter",
    "estimate_memory",
    "euler_maruyama",
    "every",
    "exact",
    "forecast",
    "hub_table",
    "interval",
    "iterated_auxiliary_filter",
    "learn_lookahead",
    "likelihood_surface",
    "log_likelihood",
    "mle",
    "models",
    "nowcast",
    "online",
    "particle_filter",
    "particle_gibbs",
    "places",
    "plot",
    "pmmh",
    "positive",
    "positive_definite",
    "posterior",
    "probe",
    "probes",
    "profile",
    "random",
    "read_panel",
    "read_releases",
    "read_series",
    "runge_kutta",
    "samplers",
    "scores",
    "seasonal",
    "simplex",
    "simulate",
    "smc2",
    "smooth",
    "spline",
    "synthetic_log_likelihood",
    "tune_num_particles",
    "unit_interval",
]
