"""While decoding: the mistakes on the cap that last, and the true cause of a hold.

Whatever is large also raises the alpha band. So a hold for closed eyes is called `movement` if a
third of the channels have large waves under 4 Hz, `electrode_pop` if only a few have, and
`unlike_calibration` while `odd_electrode` or `cap_differs` stands.
"""

from collections import Counter, deque
from collections.abc import Iterable, Sequence

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Window
from online_bci.engine.model import Model
from online_bci.engine.signal_check import FLAT_SHARE, bridged
from online_bci.engine.signal_match import MISTAKES, Comparison, Finding, Word

_POOLED_LOOKS = 5  # of two seconds each, one a second
# Looks in a row until a finding stands, in the order in which findings are told.
_BEGIN_LOOKS: dict[Word, int] = {
    "lost_eog": 1,
    "bridged": 2,
    "reference": 3,
    "exchanged": 3,
    "gain": 3,
    "odd_electrode": 15,
    "cap_differs": 20,
}
_END_LOOKS, _END_EXCHANGE_LOOKS = 4, 8  # on a dense cap, an exchange shows only now and then
_CALM_LOOKS = 3  # while all is well, one look in so many is taken, which saves time

_SLOW_HZ = 4.0
# The slow waves' RMS over a window, in times the channel's whole amplitude at calibration.
_MOVING_TIMES, _POP_TIMES = 2.0, 3.0
_MOVING_SHARE = 1 / 3  # of the channels
_GROWN_TIMES = 1.5  # a correction that makes the EEG this much larger has a bad eye electrode
_LOUD_TIMES, _ROUGH_TIMES = 2.0, 1.5  # that one is louder than any other, or rougher than usual


class CapWatch:
    """Runs the `Comparison` on raw hops, up to once a second. `standing` has what lasts."""

    def __init__(self, model: Model, drop_channels: Sequence[str] = ()) -> None:
        self.standing: tuple[Finding, ...] = ()
        # A format-1 model has nothing to compare with.
        self._comparison = (
            None if model.band_covariances is None else Comparison(model, drop_channels)
        )
        # A whole window is judged just before the engine's first decision on it.
        self._every = (model.layout.window_hops - 1) // 2
        self._hops = np.empty((2 * self._every, HOP, len(model.channels)))
        self._count = 0
        self._looks: deque[Floats] = deque(maxlen=_POOLED_LOOKS)
        self._seen: Counter[tuple[Word, str]] = Counter()  # looks in a row, by word and channel
        self._missed: dict[tuple[Word, str], int] = {}  # of those that stand
        self._gain = 1.0
        self._skips: int | None = None  # until the next look; None while every one is taken

    def feed(self, hop: Floats) -> None:
        """`standing` is then as judged before this hop, so that no frame has to wait for a look."""
        self.prepare()
        self._hops[self._count] = hop
        self._count += 1

    def prepare(self) -> None:
        """Take now any look that the next `feed` would start with."""
        if self._count < len(self._hops):
            return
        if self._skips:
            self._skips -= 1
        elif self._comparison:
            self._look(self._comparison)
        self._hops[: self._every] = self._hops[self._every :]
        self._count = self._every

    def restart(self) -> None:
        """Samples were lost. What was found outlasts that."""
        self.prepare()
        self._count = 0
        self.hurry()

    def forget(self) -> None:
        """Nobody is behind the signal, so it says nothing about the cap."""
        self.standing, self._count, self._skips = (), 0, None
        for kept in (self._looks, self._seen, self._missed):
            kept.clear()

    def hurry(self) -> None:
        """Something is amiss, so do not skip the next look."""
        self._skips = self._skips and 0

    def _look(self, comparison: Comparison) -> None:
        look = comparison.look(bridged(self._hops.reshape(-1, self._hops.shape[2])))
        if self._skips is not None and not comparison.match([look], hasty=True).findings:
            self._skips = _CALM_LOOKS - 1
            return
        self._skips = None
        self._looks.append(look)
        self._count_in(comparison.match(self._looks).findings)
        if len(self._looks) == _POOLED_LOOKS and not (self._seen or self._missed):
            self._skips = _CALM_LOOKS - 1
            self._looks.clear()

    def _count_in(self, findings: Sequence[Finding]) -> None:
        if not (findings or self._seen or self._missed):
            return
        keys = [(each.word, name) for each in findings for name in each.channels or ("",)]
        self._seen = Counter({key: self._seen[key] + 1 for key in keys})
        self._missed = {
            key: n + 1
            for key, n in self._missed.items()
            if n + 1 < (_END_EXCHANGE_LOOKS if key[0] == "exchanged" else _END_LOOKS)
        }
        for key in keys:
            if key in self._missed or self._seen[key] >= _BEGIN_LOOKS[key[0]]:
                self._missed[key] = 0
        if not any(each.word == "gain" for each in self.standing):  # the message must hold still
            self._gain = next((each.gain for each in findings if each.word == "gain"), 1.0)
        standing = []
        for word in _BEGIN_LOOKS:
            names = [name for each, name in self._missed if each == word]
            if len(names) >= (2 if word in ("bridged", "exchanged") else 1):
                gain = self._gain if word == "gain" else 1.0
                standing.append(Finding(word, tuple(filter(None, names)), gain))
        self.standing = tuple(standing)


def lasting_mistakes(model: Model, signals: Iterable[Floats]) -> dict[Finding, float]:
    """The mistakes that stand in these signals, each with its share of the time.

    Each signal is samples × `model.channels`, as the engine takes them.
    """
    watch, n_hops = CapWatch(model), 0
    counts, latest = Counter[Word](), dict[Word, Finding]()
    for signal in signals:
        watch.restart()
        for hop in signal[: len(signal) // HOP * HOP].reshape(-1, HOP, len(model.channels)):
            with np.errstate(all="ignore"):
                watch.feed(hop)
            n_hops += 1
            for finding in watch.standing:
                counts[finding.word] += 1
                latest[finding.word] = finding
    return {latest[word]: count / n_hops for word, count in counts.items() if word in MISTAKES}


class Causes:
    """Tells from the newest window what lies behind a hold. It is asked only during one."""

    def __init__(self, model: Model) -> None:
        self._n_eeg, self._usual_uv = len(model.eeg), model.amplitude_uv
        self._usual_step_uv = model.flat_uv / FLAT_SHARE
        length = model.layout.window_hops * HOP
        orders = np.arange(round(2 * _SLOW_HZ * length / model.rate_hz))[:, None]
        self._slow = np.cos(np.pi * orders * (np.arange(length) + 0.5) / length)
        self._slow /= np.linalg.norm(self._slow, axis=1, keepdims=True) * np.sqrt(length)

    def slow_waves(self, window: Window) -> tuple[bool, Bools]:
        """Whether the head moves; and if not, the EEG electrodes that pop."""
        slow_uv = np.linalg.norm(self._slow @ window.samples() @ window.correction(), axis=0)
        times = slow_uv / self._usual_uv[: self._n_eeg]
        moving = (times > _MOVING_TIMES).sum() > max(1.0, _MOVING_SHARE * self._n_eeg)
        return bool(moving), (times > _POP_TIMES) & ~moving

    def roughness(self, window: Window) -> Floats:
        """Each channel's change from sample to sample over its size, in times the usual."""
        samples = window.samples()
        steps = np.diff(samples, axis=0).std(axis=0) / self._usual_step_uv
        rough: Floats = steps * self._usual_uv / samples.std(axis=0)
        return rough

    def noisy_eog(self, window: Window, culprits: Bools) -> Bools:
        """Marks the eye electrode whose noise the regression has put into these EEG channels."""
        n_eeg, noisy = self._n_eeg, np.zeros(len(self._usual_uv), dtype=bool)
        if len(noisy) > n_eeg:
            samples = window.samples()
            both = np.array([samples[:, :n_eeg], samples @ window.correction()])[..., culprits]
            grown = [each[1].std() / each[0].std() for each in (both, np.diff(both, axis=1))]
            steps = np.diff(samples, axis=0).std(axis=0) / self._usual_step_uv
            rough, loudest = self.roughness(window)[n_eeg:], steps.argmax()
            if loudest >= n_eeg and steps[loudest] > _LOUD_TIMES * np.sort(steps)[-2]:
                noisy[loudest] = max(grown) > _GROWN_TIMES
            elif rough.max() > _ROUGH_TIMES:
                noisy[n_eeg + rough.argmax()] = max(grown) > _GROWN_TIMES
        return noisy
