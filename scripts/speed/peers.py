"""What the daemon's latency is compared with: `python peers.py PEER STREAM ENDPOINT`.

Each reads an LSL stream and publishes one JSON message for every tenth sample. The classifiers are
fitted on noise, since only their cost matters here.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import zmq

HOP, WINDOW, RATE_HZ, N_EEG, N_COMPONENTS = 10, 500, 250.0, 22, 4
CLASSES = ("left_hand", "right_hand", "feet", "tongue")

Publish = Callable[[int, list[float]], None]


def bare(stream: str, socket: zmq.Socket) -> None:
    """Only pulls ten samples and sends a constant message: the cost of LSL and ZeroMQ."""
    for _ in _hops(stream):
        socket.send(b'{"status":"ok"}')


def relay(stream: str, publish: Publish) -> None:
    """No decoding, but a message of JSON is built."""
    for sample, _ in _hops(stream):
        publish(sample, [0.25] * 4)


def usual(stream: str, publish: Publish) -> None:
    """MNE-LSL's ring buffer, nine `sosfilt` calls over the window, MNE's CSP, scikit-learn."""
    import mne
    import mne_lsl
    from mne.decoding import CSP
    from scipy.signal import sosfilt

    mne.set_log_level("ERROR")
    mne_lsl.set_log_level("ERROR")
    bank, lda = _bank(), _lda()
    noise = np.random.default_rng(0).normal(size=(16, N_EEG, WINDOW))
    csps = [CSP(N_COMPONENTS, log=True).fit(noise, np.arange(16) % 2) for _ in bank]
    source = mne_lsl.stream.StreamLSL(2.0, name=stream).connect(timeout=30)
    sample = 0
    while True:
        if source.n_new_samples < HOP:
            time.sleep(0.0002)
            continue
        sample += source.n_new_samples
        window = source.get_data()[0][:N_EEG]
        features = [
            csp.transform(sosfilt(sos, window)[None]) for sos, csp in zip(bank, csps, strict=True)
        ]
        publish(sample, lda.predict_proba(np.hstack(features))[0].tolist())


def ezmsg(stream: str, publish: Publish) -> None:
    """ezmsg-sigproc's filters with carried state, at their best: called with no graph between."""
    from ezmsg.sigproc.filter import FilterSettings, FilterTransformer
    from ezmsg.util.messages.axisarray import AxisArray

    filters = [FilterTransformer(FilterSettings(coef_type="sos", coefs=sos)) for sos in _bank()]
    lda = _lda()
    spatial = np.random.default_rng(0).normal(size=(len(filters), N_EEG, N_COMPONENTS))
    ring = np.ones((WINDOW // HOP, len(filters), N_COMPONENTS))
    for sample, hop in _hops(stream):
        axes = {"time": AxisArray.TimeAxis(fs=RATE_HZ, offset=(sample - HOP) / RATE_HZ)}
        message = AxisArray(hop[:, :N_EEG], dims=["time", "ch"], axes=axes)
        components = np.stack([band(message).data for band in filters]) @ spatial
        ring[sample // HOP % len(ring)] = (components * components).sum(axis=1)
        scores = lda.coef_ @ np.log(ring.mean(axis=0)).ravel() + lda.intercept_
        weights = np.exp(scores - scores.max())
        publish(sample, (weights / weights.sum()).tolist())


def tangent_space() -> object:
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())


def pyriemann(stream: str, publish: Publish) -> None:
    """One band with carried state, then pyRiemann's tangent space and logistic regression."""
    from scipy.signal import butter, sosfilt

    noise = np.random.default_rng(0).normal(size=(40, N_EEG, WINDOW))
    pipeline = tangent_space().fit(noise, np.arange(40) % len(CLASSES))
    sos = butter(4, (8, 30), "bandpass", fs=RATE_HZ, output="sos")
    window, state = noise[0], np.zeros((len(sos), N_EEG, 2))
    for sample, hop in _hops(stream):
        filtered, state = sosfilt(sos, hop[:, :N_EEG].T, zi=state)
        window = np.hstack([window[:, HOP:], filtered])
        publish(sample, pipeline.predict_proba(window[None])[0].tolist())


def _hops(stream: str) -> Iterator[tuple[int, np.ndarray]]:
    from online_bci.acquisition import lsl

    pylsl = lsl.load()
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", stream, timeout=30)[0])
    sample = 0
    while True:
        hop, _ = inlet.pull_chunk(timeout=30, max_samples=HOP, as_numpy=True)
        sample += len(hop)
        yield sample, hop


def _bank() -> np.ndarray:
    from online_bci.dsp.design import chebyshev_bank

    return chebyshev_bank([(low, low + 4) for low in range(4, 40, 4)], RATE_HZ)


def _lda():
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    features = np.random.default_rng(0).normal(size=(200, 9 * N_COMPONENTS))
    return LinearDiscriminantAnalysis().fit(features, np.arange(200) % len(CLASSES))


def main(peer: str, stream: str, endpoint: str) -> None:
    socket = zmq.Context().socket(zmq.PUB)
    socket.bind(endpoint)

    def publish(sample: int, probabilities: list[float]) -> None:
        named = dict(zip(CLASSES, probabilities, strict=True))
        socket.send(json.dumps({"sample": sample, "status": "ok", "probabilities": named}).encode())

    if peer == "bare":
        bare(stream, socket)
    {"relay": relay, "usual": usual, "ezmsg": ezmsg, "pyriemann": pyriemann}[peer](stream, publish)


if __name__ == "__main__":
    main(*sys.argv[1:])
