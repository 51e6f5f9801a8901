"""A response surface that is fitted to gradients, so that its points grow only as the coordinates do."""

from collections.abc import Callable

import numpy as np

from jaxpf.optimize.quadratic import Quadratic, Sizes, gradient_quadratic
from jaxpf.optimize.response_surface import Aim, ResponseSurface
from jaxpf.optimize.settings import SETTINGS


class GradientSurface(ResponseSurface):
    """Autodiff may miss part of a gradient, so the values must bear out the fitted quadratic."""

    @staticmethod
    def min_points(size: int) -> int:
        """Of a design in so many coordinates."""
        return SETTINGS.min_points + 4 * size

    def advance(self, aim: Callable[[float], Aim]) -> bool:
        """Take a round. True if the search is over."""
        is_over = super().advance(aim)
        if is_over and not self.mode.failure and (names := self._disputed()):
            self.mode = self.mode._replace(
                failure=f"The gradient disagrees with the log-likelihood along {names}. A parameter that "
                "acts through a discrete draw or a threshold has only part of its gradient."
            )
        return is_over

    def _disputed(self) -> str:
        """The coordinates along which the values still rise, by more than noise and cubic terms allow."""
        offsets = self._offsets(self._pool)
        residuals = self._values - self._fit(self._sizes.noise, 0)[0].at(offsets)
        gaps = np.linalg.lstsq(offsets, residuals)[0]
        errors = np.std(residuals - offsets @ gaps) / np.linalg.norm(offsets, axis=0)
        gaps *= np.abs(gaps) > SETTINGS.accepted_error + (SETTINGS.outlying + 1) * errors
        shares = np.abs(self._axes @ gaps) / (np.linalg.norm(self._axes, axis=1) + np.finfo(float).tiny)
        return self._objective.space.labels_where(shares > shares.max() / 2)

    def _evaluate(self, points: np.ndarray, leaders: np.ndarray) -> np.ndarray:
        return self._objective.with_gradients(points)

    def _fit(self, noise: float, updates: int) -> tuple[Quadratic, Quadratic]:
        self._sizes = Sizes(noise)
        gradients = self._pool[:, -len(self._point) :] @ self._axes
        return (gradient_quadratic(self._offsets(self._pool), self._values, gradients),) * 2

    def _best_radius(self) -> float:
        return max(self._min_radius(), self._size**0.5 / 4)
