"""Another program's markers, read as the cues of a training sitting."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from online_bci.live import lsl
from online_bci.live.amplifier.stamps import SAME_CLOCK_S
from online_bci.live.lsl.inlet import Inlet
from online_bci.live.lsl.reader import Reader
from online_bci.live.lsl.stream import Stream
from online_bci.recordings.cues import codes
from online_bci.recordings.opened_file import Mark

_PULL_S = 0.05
_MOST_UNKNOWN = 100


class OutsideCues:
    """Calls `on_marker` with each marker's text, its meaning or None, and its time on our clock.

    Markers are interpreted as in a file, with `events` as `--events`. A marker that names one of
    `classes` is a cue of that class.
    """

    def __init__(
        self,
        stream: Stream,
        events: Mapping[str, str],
        classes: Sequence[str],
        on_marker: Callable[[str, str | None, float], None],
    ) -> None:
        self.unknown: Counter[str] = Counter()  # counts of unrecognised markers
        self._events, self._classes, self._on_marker = events, classes, on_marker
        self._reader = Reader(stream, self._read)

    def close(self) -> None:
        self._reader.close()

    def _read(self, inlet: Inlet) -> bool:
        markers = inlet.pull_markers(_PULL_S)
        for text, stamp in markers:
            arrived, time = lsl.now(), stamp + inlet.host_offset_s
            code = text if text in self._classes else codes.tidy(text)
            word = codes.meanings([Mark(0, code)], self._events, self._classes)[0]
            if word is None and len(self.unknown) < _MOST_UNKNOWN:
                self.unknown[code] += 1
            self._on_marker(text, word, time if abs(arrived - time) < SAME_CLOCK_S else arrived)
        return bool(markers)
