from collections.abc import Callable
from typing import Any

import numpy as np
import particles
from particles import distributions, kalman, mcmc, smc_samplers, state_space_models

from benchmarks import problems


class Autoregression(state_space_models.StateSpaceModel):
    def PX0(self) -> Any:
        return distributions.Normal()

    def PX(self, t: int, xp: Any) -> Any:
        return distributions.Normal(loc=self.phi * xp)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return distributions.Normal(loc=x)


def _models(problem: str) -> list[Any]:
    if problem == "volatility":
        params = problems.VOLATILITY
        return [
            state_space_models.StochVol(
                mu=2 * np.log(params["beta"]), rho=params["phi"], sigma=params["sigma"]
            )
        ]
    if problem == "tracking":
        tracking = kalman.MVLinearGauss(
            F=problems.MOTION,
            G=np.eye(2, 4),
            covX=problems.MOTION_COVARIANCE,
            covY=problems.TRACKING["noise"] ** 2 * np.eye(2),
            cov0=problems.MOTION @ problems.MOTION.T + problems.MOTION_COVARIANCE,
        )
        return [tracking]
    return [
        Autoregression(phi=phi)
        for phi in (problems.SURFACE_PHI if problem == "surface" else [problems.AR1["phi"]])
    ]


def _pmmh(num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    prior = distributions.StructDist({"phi": distributions.Uniform(-1, 1)})

    def run(seed: int) -> Any:
        np.random.seed(seed)  # noqa: NPY002
        chain = mcmc.PMMH(
            niter=problems.WARMUP + problems.DRAWS,
            ssm_cls=Autoregression,
            prior=prior,
            data=list(problems.observations("ar1")),
            Nx=num_particles,
            theta0=np.array([problems.AR1["phi"]], prior.dtype),
            rw_cov=np.array([[0.01]]),
            smc_options={"ESSrmin": ess_threshold},
        )
        chain.run()
        return chain.chain.theta["phi"][problems.WARMUP :]

    return run


class Sonar(smc_samplers.StaticModel):
    # All the rows at once, which is faster than the loop over them that particles would make.
    def loglik(self, theta: Any, t: Any = None) -> Any:
        return -np.logaddexp(0, -theta["slopes"] @ self.data.T).sum(axis=1)


def _sonar(num_particles: int) -> Callable[[int], Any]:
    law = distributions.MvNormal(scale=problems.SONAR_PRIOR_SD, cov=np.eye(61))
    model = Sonar(problems.sonar_design(), distributions.StructDist({"slopes": law}))

    def run(seed: int) -> Any:
        np.random.seed(seed)  # noqa: NPY002
        tempering = smc_samplers.AdaptiveTempering(model, len_chain=num_particles // problems.SONAR_CHAINS)
        smc = particles.SMC(fk=tempering, N=problems.SONAR_CHAINS, collect="off")
        smc.run()
        return smc.logLt

    return run


def build(problem: str, num_particles: int, ess_threshold: float) -> Callable[[int], Any]:
    if problem == "sonar":
        return _sonar(num_particles)
    if problem == "pmmh":
        return _pmmh(num_particles, ess_threshold)
    models, ys = _models(problem), list(problems.observations(problem))

    def estimate(model: Any) -> Any:
        bootstrap = state_space_models.Bootstrap(ssm=model, data=ys)
        smc = particles.SMC(
            fk=bootstrap,
            N=num_particles,
            qmc=problem == "sqmc",
            resampling="systematic",
            ESSrmin=ess_threshold,
            collect="off",
            store_history=problem == "smoothing",
        )
        smc.run()
        if problem == "smoothing":
            return [states.mean() for states in smc.hist.backward_sampling_mcmc(num_particles)]
        return smc.logLt

    def run(seed: int) -> list[Any]:
        np.random.seed(seed)  # noqa: NPY002 (particles draws from NumPy's global generator)
        return [estimate(model) for model in models]

    return run
