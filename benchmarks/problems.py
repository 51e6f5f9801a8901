"""The benchmark problems, in NumPy alone so that every library's environment can load them."""

from pathlib import Path

import numpy as np

NUM_STEPS = 100

AR1 = {"phi": 0.6}
VOLATILITY = {"phi": 0.97, "sigma": 0.17, "beta": 0.65}
SURFACE_PHI = np.linspace(0.0, 0.95, 100)

# Iterated filtering: the passes in one call, and the random walk's step for each free parameter.
PASSES = {"ar1": 20, "dacca": 8}
DACCA_FREE = ("gamma", "m", "sigma", "tau")
PERTURBATION = 0.005
# One chain on AR(1), with a uniform prior for phi.
WARMUP, DRAWS = 200, 1000
# Logistic regression as in Dau and Chopin (2022).
SONAR_CHAINS = 50
SONAR_PRIOR_SD = np.r_[20.0, np.full(60, 5.0)]

# Nearly constant velocity in the plane; the state is (x, y, dx, dy) and the position is seen.
MOTION = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
MOTION_COVARIANCE = 0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], np.eye(2))
MOTION_ROOT = np.linalg.cholesky(MOTION_COVARIANCE)
TRACKING = {"noise": 2.0}


def stationary_sd(params: dict[str, float]) -> float:
    """The spread of log volatility in the long run."""
    return params["sigma"] / (1 - params["phi"] ** 2) ** 0.5


def sonar_design() -> np.ndarray:
    """An intercept and the predictors at SD 0.5, each row signed by its label."""
    table = np.loadtxt(Path(__file__).parents[1] / "jaxpf/datasets/data/sonar.csv", delimiter=",", skiprows=1)
    echoes, labels = table[:, :-1], table[:, -1:]
    scaled = 0.5 * (echoes - echoes.mean(axis=0)) / echoes.std(axis=0)
    return np.where(labels == 1, 1, -1) * np.c_[np.ones(len(table)), scaled]


def observations(problem: str) -> np.ndarray:
    """A series simulated from the problem's model."""
    rng = np.random.default_rng(0)
    rows = []
    if problem == "tracking":
        state = rng.normal(size=4)
        for _ in range(NUM_STEPS):
            state = MOTION @ state + MOTION_ROOT @ rng.normal(size=4)
            rows.append(state[:2] + TRACKING["noise"] * rng.normal(size=2))
    elif problem == "volatility":
        h = stationary_sd(VOLATILITY) * rng.normal()
        for _ in range(NUM_STEPS):
            h = VOLATILITY["phi"] * h + VOLATILITY["sigma"] * rng.normal()
            rows.append(VOLATILITY["beta"] * np.exp(h / 2) * rng.normal())
    else:
        x = 0.0
        for _ in range(NUM_STEPS):
            x = AR1["phi"] * x + rng.normal()
            rows.append(x + rng.normal())
    return np.array(rows)
