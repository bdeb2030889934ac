"""Fitting the intent detector: each class against the pauses and baselines, by CSP and LDA."""

import numpy as np

from online_bci.arrays import Bools, Floats, Ints
from online_bci.calibration.cross_validation import fold_of_hops
from online_bci.commands.detector import IntentDetector, Spectrum, log_powers
from online_bci.decoders.csp import csp_filters
from online_bci.decoders.protocol import Parameters
from online_bci.decoders.riemann.geometry import loaded
from online_bci.decoders.training import SCORED_ENDS_S, Training

_IDLE = -1
_ENDS_S = (2.0, *SCORED_ENDS_S)
_IDLE_STEP_S = 0.5
_FEWEST_IDLE = 20  # windows
_MOST_VALUES = 50_000  # windows × channels of either kind, which bounds the memory
_MOST_WINDOWS = 1000
_PAIRS = 2
_LOADING = 0.01
_RIDGE = 0.5  # times the mean noise variance
_GAIN_VARIANCE = 10.0  # so large that the level of all channels together counts for nothing


def fit_intent(training: Training, idle: Bools) -> tuple[Parameters, Floats | None]:
    """The detector, and what each hop's look would be from one that never saw the hop's fold.

    `idle` marks the hops whose windows hold no imagery. With too few, there is no detector.
    """
    layout, hop_folds = training.layout, fold_of_hops(training)
    hops, states = _examples(training, idle)
    spectrum = Spectrum(layout)
    spectra = np.array([spectrum(window) for window in training.play(hops)])
    since_full = training.tape.age - layout.window_hops
    distances = np.zeros((len(hop_folds), len(layout.classes)))
    for fold in np.unique(training.folds):
        outside = (hop_folds[hops] != fold) & (hop_folds[hops + 1 - layout.window_hops] != fold)
        counts = np.bincount(states[outside] + 1, minlength=1 + len(layout.classes))
        if counts[0] < _FEWEST_IDLE or not counts.all():
            return {}, None
        detector = IntentDetector(_fit(spectra[outside], states[outside], spectrum.bands), layout)
        held = np.flatnonzero((hop_folds == fold) & (since_full >= 0))
        due = held[(since_full[held] % detector.every == 0) | (held == held[0])]
        looks = np.array([detector(window) for window in training.play(due)])
        distances[held] = looks[np.searchsorted(due, held, "right") - 1]
    return _fit(spectra, states, spectrum.bands), distances


def _examples(training: Training, idle: Bools) -> tuple[Ints, Ints]:
    """Windows free of artifacts, in order of time, and the class of each or _IDLE."""
    layout = training.layout
    states = np.full(len(idle), _IDLE)
    cued, trials = training.windows(_ENDS_S)
    states[cued] = training.labels[trials]
    resting = np.flatnonzero(idle)[:: max(1, round(_IDLE_STEP_S / layout.hop_s))]
    most = min(_MOST_WINDOWS, _MOST_VALUES // len(layout.eeg))
    rng = np.random.default_rng(0)
    some = [rng.permutation(hops[training.tape.ok[hops]])[:most] for hops in (cued, resting)]
    hops = np.union1d(*some)
    return hops, states[hops]


def _fit(spectra: Floats, states: Ints, bands: Bools) -> Parameters:
    classes = range(states.max() + 1)
    n_pairs = _PAIRS if spectra.shape[2] >= 2 * _PAIRS else 1
    sets = []
    for within in bands:
        resting, *imagining = (
            _covariance(spectra[np.ix_(states == state, within)]) for state in (_IDLE, *classes)
        )
        sets.append(np.hstack([csp_filters(own, resting, n_pairs) for own in imagining]))
    filters, band = np.hstack(sets), np.arange(len(sets)).repeat(sets[0].shape[1])
    rows = bands[band].T.astype(np.float64)
    features = np.array([log_powers(spectrum, filters, rows) for spectrum in spectra])

    means = np.stack([features[states == state].mean(axis=0) for state in (*classes, _IDLE)])
    noise = features - means[states]
    scatter = loaded(noise.T @ noise / len(noise), _RIDGE) + _GAIN_VARIANCE
    contrasts = means[:-1] - means[-1]
    weights = np.linalg.solve(scatter + 1e-6 * np.eye(len(scatter)), contrasts.T).T
    weights /= np.sqrt((weights * contrasts).sum(axis=1, keepdims=True)) + 1e-12
    return {"filters": filters, "band": band, "weights": weights, "bias": -weights @ means[-1]}


def _covariance(spectra: Floats) -> Floats:
    """Loud windows count for less, so that one artifact cannot steer the filters."""
    quiet = spectra / (np.einsum("wrc,wrc->w", spectra, spectra)[:, None, None] + 1e-20) ** 0.25
    rows = quiet.reshape(-1, spectra.shape[2])
    return loaded(rows.T @ rows / len(rows), _LOADING)
