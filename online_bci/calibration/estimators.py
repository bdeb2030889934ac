"""The FBCSP and Riemannian classifiers as scikit-learn estimators on epochs."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.signal import sosfilt
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import StratifiedKFold
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
)

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.cross_validation import fit_sharpness, probabilities_of
from online_bci.decoders.fbcsp import BANDS_HZ, Classifier, fit_fbcsp
from online_bci.decoders.protocol import Multiclass, Parameters, Selector
from online_bci.decoders.riemann import classifiers
from online_bci.decoders.riemann.discriminant import channels_to_use
from online_bci.decoders.riemann.examples import STEP_S, Examples, filter_bank
from online_bci.dsp.design import bands_below_nyquist, chebyshev_bank, front_filter
from online_bci.dsp.window import WINDOW_S
from online_bci.limits import MIN_RATE_HZ
from online_bci.recordings.channels import canonical_name

_FOLDS = 3
_USUAL_UV = 10.0


class _EpochClassifier(ClassifierMixin, BaseEstimator, ABC):  # type: ignore[misc]
    """What the two share: checking the epochs, filtering them, and the probabilities."""

    rate_hz: float | None

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Learn from epochs, and fit the probabilities' temperature on held-out ones.

        Parameters
        ----------
        X : mne.Epochs, or array-like of shape (n_epochs, n_channels, n_samples)
            Broadband EEG, in any one unit. Of `mne.Epochs`, the good EEG channels are used.
        y : array-like, shape (n_epochs,)
            Two or more classes, with two or more epochs of each.

        Returns
        -------
        self
        """
        epochs, rate_hz, self.channels_ = _unpacked(X, self.rate_hz)
        y = column_or_1d(y)
        check_consistent_length(epochs, y)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2 or np.bincount(labels).min() < 2:
            raise ValueError("fitting needs two or more classes, with two or more epochs of each")
        self.rate_hz_, self.n_features_in_ = rate_hz, epochs.shape[1]
        self.gain_ = _USUAL_UV / epochs.std(axis=2).mean()
        covariances = self._covariances(epochs)
        self.parameters_ = self._fit(covariances, labels)

        scores, scored = np.zeros((len(labels), len(self.classes_))), np.full(len(labels), False)
        for held in _folds(labels):
            parameters = self._fit(covariances[~held], labels[~held])
            scores[held], scored[held] = self._scores(parameters, covariances[held]), True
        self.sharpness_ = (
            fit_sharpness(scores[scored], labels[scored], int(scored.sum()), _FOLDS)
            if scored.any()
            else 1.0
        )
        return self

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each class.

        Parameters
        ----------
        X : mne.Epochs, or array-like of shape (n_epochs, n_channels, n_samples)
            With the channels, rate and unit that `fit` had.

        Returns
        -------
        ndarray, shape (n_epochs, n_classes)
            In the order of `classes_`.
        """
        check_is_fitted(self)
        epochs, _, channels = _unpacked(X, self.rate_hz_)
        if epochs.shape[1] != self.n_features_in_ or (
            channels and self.channels_ and channels != self.channels_
        ):
            raise ValueError(f"the epochs' channels are not the {self.n_features_in_} fitted on")
        scores = self._scores(self.parameters_, self._covariances(epochs))
        return probabilities_of(scores, self.sharpness_)

    def predict(self, X: Any) -> NDArray[Any]:
        """The most probable class of each epoch.

        Parameters
        ----------
        X : mne.Epochs, or array-like of shape (n_epochs, n_channels, n_samples)
            With the channels, rate and unit that `fit` had.

        Returns
        -------
        ndarray, shape (n_epochs,)
        """
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _band_passed(self, epochs: Floats, bank: Floats) -> Iterator[Floats]:
        """Each epoch as bands × channels × samples, after the engine's own causal filters."""
        front = front_filter(self.rate_hz_)
        for epoch in epochs:
            level = sosfilt(front, self.gain_ * (epoch - epoch.mean(axis=1, keepdims=True)))
            yield np.stack([sosfilt(sos, level) for sos in bank])

    @abstractmethod
    def _covariances(self, epochs: Floats) -> Floats: ...

    @abstractmethod
    def _fit(self, covariances: Floats, labels: Ints) -> Parameters: ...

    @abstractmethod
    def _scores(self, parameters: Parameters, covariances: Floats) -> Floats: ...


class FBCSPClassifier(_EpochClassifier):
    """Filter-bank CSP with a naive Bayes Parzen-window classifier, on each whole epoch.

    Parameters
    ----------
    rate_hz : float, optional
        The sampling rate, 80 Hz or more: required for an array, and read from `mne.Epochs`.
    multiclass : {"ovr", "pw", "dc"}
        One class against the rest, pair by pair, or divide and conquer.
    selector : {"mibif", "mirsr"}
        Features are chosen by their own mutual information, or by rough-set reduction.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
    """

    def __init__(
        self,
        rate_hz: float | None = None,
        *,
        multiclass: Multiclass = "ovr",
        selector: Selector = "mibif",
    ) -> None:
        self.rate_hz = rate_hz
        self.multiclass = multiclass
        self.selector = selector

    def _covariances(self, epochs: Floats) -> Floats:
        bank = chebyshev_bank(bands_below_nyquist(BANDS_HZ, self.rate_hz_), self.rate_hz_)
        return np.stack([_moments(bands) for bands in self._band_passed(epochs, bank)])

    def _fit(self, covariances: Floats, labels: Ints) -> Parameters:
        for name, allowed in ("multiclass", get_args(Multiclass)), ("selector", get_args(Selector)):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {', '.join(allowed)}")
        return fit_fbcsp(covariances, labels, self.multiclass, self.selector, _folds(labels))

    def _scores(self, parameters: Parameters, covariances: Floats) -> Floats:
        classifier = Classifier(parameters)
        return np.array([classifier.scores(epoch) for epoch in covariances])


class RiemannClassifier(_EpochClassifier):
    """Filter-bank covariances in the tangent space, averaged over each epoch's 2 s windows.

    Unlike the live decoder it does not adapt: an epoch's result never depends on the other epochs.

    Parameters
    ----------
    rate_hz : float, optional
        The sampling rate, 80 Hz or more: required for an array, and read from `mne.Epochs`.
    channels : sequence of str, optional
        The names of an array's electrodes, which help with few trials.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
    """

    def __init__(
        self, rate_hz: float | None = None, *, channels: Sequence[str] | None = None
    ) -> None:
        self.rate_hz = rate_hz
        self.channels = channels

    def _electrodes(self) -> tuple[list[str], Ints]:
        given = self.channels_ if self.channels is None else self.channels
        if given is not None and len(given) != self.n_features_in_:
            raise ValueError(
                f"{len(given)} channels are named; the epochs have {self.n_features_in_}"
            )
        names = [""] * self.n_features_in_ if given is None else list(map(canonical_name, given))
        used = channels_to_use(names)
        return [names[index] for index in used], used

    def _covariances(self, epochs: Floats) -> Floats:
        """Epochs × windows × bands × channels × channels."""
        n_samples, (_, bank) = epochs.shape[2], filter_bank(self.rate_hz_)
        length = min(round(WINDOW_S * self.rate_hz_), n_samples)
        stops = range(n_samples, length - 1, -round(STEP_S * self.rate_hz_))
        return np.array(
            [
                [_moments(bands[..., stop - length : stop]) for stop in stops]
                for bands in self._band_passed(epochs[:, self._electrodes()[1]], bank)
            ]
        )

    def _fit(self, covariances: Floats, labels: Ints) -> Parameters:
        states = np.repeat(labels, covariances.shape[1])
        windows = covariances.reshape(len(states), *covariances.shape[2:])
        examples = Examples(windows, states, 0 * states, states < 0, len(labels))
        parameters, scores = classifiers.fit_tangent(examples, self._electrodes()[0])
        # The folds' models must score on the final one's scale, since they set its temperature.
        return parameters | {"spread": np.array(scores.std() or 1.0)}

    def _scores(self, parameters: Parameters, covariances: Floats) -> Floats:
        means = np.array(
            [classifiers.tangent_scores(parameters, epoch).mean(axis=0) for epoch in covariances]
        )
        result: Floats = means / parameters["spread"]
        return result


def _moments(bands: Floats) -> Floats:
    result: Floats = bands @ bands.swapaxes(-1, -2) / bands.shape[-1]
    return result


def _folds(labels: Ints) -> Iterator[Bools]:
    """Masks of held-out epochs, unshuffled; none if a class is too small to spare any."""
    if np.bincount(labels).min() >= _FOLDS:
        for _, held in StratifiedKFold(_FOLDS).split(labels, labels):
            yield np.isin(np.arange(len(labels)), held)


def _unpacked(X: Any, rate_hz: float | None) -> tuple[Floats, float, list[str] | None]:
    """The samples, their rate, and the channels' names where `X` has them."""
    names = None
    if isinstance(X, list) and X and hasattr(X[0], "get_data"):  # how scikit-learn splits Epochs
        parts = [_unpacked(part, rate_hz) for part in X]
        return np.concatenate([part[0] for part in parts]), parts[0][1], parts[0][2]
    if hasattr(X, "get_data"):
        if rate_hz not in (None, X.info["sfreq"]):
            raise ValueError(f"the epochs are sampled at {X.info['sfreq']:g} Hz, not {rate_hz:g}")
        kinds = zip(X.ch_names, X.get_channel_types(), strict=True)
        names = [name for name, kind in kinds if kind == "eeg" and name not in X.info["bads"]]
        if not names:
            raise ValueError("the epochs have no good EEG channel")
        X, rate_hz = X.get_data(picks=names), X.info["sfreq"]
    if rate_hz is None or not rate_hz >= MIN_RATE_HZ:
        raise ValueError(f"give rate_hz, the epochs' sampling rate, of {MIN_RATE_HZ:g} Hz or more")
    epochs = check_array(X, dtype=np.float64, allow_nd=True, ensure_2d=False)
    if epochs.ndim != 3:
        raise ValueError(f"X must be epochs × channels × samples, not of the shape {epochs.shape}")
    if not (epochs != epochs[..., :1]).any(axis=(1, 2)).all():
        raise ValueError("some epochs are empty, or flat on every channel; drop them")
    return epochs, float(rate_hz), names
