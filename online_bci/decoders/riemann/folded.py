"""The classifiers' scores and gradients, with all linear steps folded into the weights."""

import numpy as np

from online_bci.arrays import Floats
from online_bci.decoders.protocol import Parameters, part
from online_bci.decoders.riemann import band_csp, geometry
from online_bci.decoders.windowed import shaped

CSP = "csp."  # the prefix of the `band_csp` classifier's arrays, in a model that has it


class FoldedClassifier:
    """`tangent.scores`, plus `band_csp.scores` if there is one.

    For a covariance C and its reference R, the inverse in `geometry.soft_logs` is
    R^½ (C / m + cR)⁻¹ R^½, so the whitening folds into the weights. The level m is linear in C, as
    the CSP variances are, and one product gives them all.
    """

    def __init__(self, parameters: Parameters) -> None:
        n_bands, size = len(parameters["bank"]), len(parameters["channels"])
        references = shaped(parameters, "references", n_bands, size, size)
        weights = shaped(parameters, "weights", None, n_bands, size, size)
        softness, roots = float(shaped(parameters, "softness")), geometry.power(references, 0.5)
        n_classes, traces = len(weights), np.einsum("kbii->kb", weights)
        self._softened = softness * references
        self._meters = np.linalg.inv(references).reshape(n_bands, 1, -1) / size
        self._bias = parameters["bias"] + (1 + softness) * traces.sum(axis=1)
        on_logs = traces[..., None]
        if csp := part(parameters, CSP):
            meters = band_csp.power_meters(shaped(csp, "filters", n_bands, size, None))
            self._meters = np.concatenate([self._meters, meters], axis=1)
            self._bias = self._bias + csp["bias"]
            on_logs = np.dstack([on_logs, csp["weights"].reshape(n_classes, n_bands, -1)])
        self._on_logs = on_logs.reshape(n_classes, -1)
        on_inverses = -((1 + softness) ** 2) * (roots @ weights @ roots)
        self._on_inverses = on_inverses.reshape(n_classes, -1)

    def __call__(self, covariances: Floats) -> Floats:
        """(...) × bands × channels × channels in, which is overwritten; (...) × classes out."""
        return self._stages(covariances)[0]

    def with_slopes(self, covariances: Floats) -> tuple[Floats, Floats]:
        """One window's scores, and their gradients by its covariances' entries, one row per class.

        An extra last row measures the power of a covariance relative to this window's.
        """
        scaled = covariances.copy()
        scores, levels, inverses = self._stages(scaled)
        means, (n_bands, size, _) = levels[:, :1], scaled.shape
        # d(B⁻¹) = −B⁻¹ dB B⁻¹, where B = C / m + cR and so dB = (dC − C dm / m) / m.
        direct = inverses @ self._on_inverses.reshape(-1, n_bands, size, size) @ (inverses / -means)
        on_levels = self._on_logs.reshape(len(scores), n_bands, -1) / levels[..., 0]
        on_levels[..., 0] -= np.einsum("kbij,bij->kb", direct, covariances) / means.ravel()
        direct += (on_levels.swapaxes(0, 1) @ self._meters).swapaxes(0, 1).reshape(direct.shape)
        gauge = (inverses / means).ravel()
        gauge /= gauge.dot(covariances.ravel()) or 1.0
        return scores, np.vstack([direct.reshape(len(scores), -1), gauge])

    def _stages(self, covariances: Floats) -> tuple[Floats, Floats, Floats]:
        flat = (*covariances.shape[:-3], -1)
        levels = geometry.read_out(self._meters, covariances)
        covariances /= levels[..., :1, :]
        covariances += self._softened
        inverses = np.asarray(np.linalg.inv(covariances), np.float64)
        scores = inverses.reshape(flat).dot(self._on_inverses.T)
        scores += np.log(levels).reshape(flat).dot(self._on_logs.T)
        return scores + self._bias, levels, inverses
