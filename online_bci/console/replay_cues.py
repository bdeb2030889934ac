"""The cues that a replay sends as NAME-markers, to be shown beside the decision."""

import math
import threading
from collections.abc import Collection
from contextlib import suppress

from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.live import lsl
from online_bci.live.lsl.discovery import Wanted, find_streams, the_one
from online_bci.live.lsl.inlet import Inlet
from online_bci.live.lsl.reader import Reader
from online_bci.recordings.cues.codes import is_cue, is_number, usual_meaning
from online_bci.recordings.markers import TRIAL_DROPPED, TRIAL_END

_SHOWN_S = 4.0  # the usual length of imagery: a replay marks only the start of a cue
_PULL_S = 0.05
_RETRY_S = 2.0


class ReplayCues:
    """Takes the replay's name from the frames, so it also works for a daemon started elsewhere."""

    def __init__(self, classes: Collection[str]) -> None:
        self._classes = classes
        self._wanted: str | None = None  # the name of the replay that is being decoded
        self._cued: str | None = None  # the name of the replay whose marker stream we receive
        self._latest: tuple[str | None, float] = (None, -math.inf)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="replay cues", daemon=True)
        self._thread.start()

    @property
    def found(self) -> bool:
        return self._wanted is not None and self._cued == self._wanted

    def cue_of(self, frame: Frame) -> str | None:
        self._wanted = frame.source if frame.replayed else None
        cue, given_at = self._latest
        return cue if self.found and lsl.now() - given_at < _SHOWN_S else None

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _follow(self) -> None:
        while not self._stop.wait(_PULL_S):
            if name := self._wanted:
                with suppress(UserError):  # if two streams share the name, show neither's cues
                    self._read_while_wanted(name)
                self._stop.wait(_RETRY_S)

    def _read_while_wanted(self, name: str) -> None:
        streams = find_streams(Wanted(f"{name}-markers"))
        if stream := the_one([each for each in streams if each.replayed and not each.is_signal]):
            reader = Reader(stream, lambda inlet: self._read(inlet, name))
            if stream.origin == "replay":  # a simulation may never give a cue
                self._cued = name
            while self._wanted == name and not self._stop.wait(_PULL_S):
                pass
            reader.close()

    def _read(self, inlet: Inlet, name: str) -> bool:
        markers = inlet.pull_markers(_PULL_S)
        for text, stamp in markers:
            meaning = text if text in self._classes else usual_meaning(text) or text
            if meaning in (TRIAL_END, TRIAL_DROPPED):
                self._latest = (None, -math.inf)
            elif meaning in self._classes or (is_cue(meaning) and not is_number(meaning)):
                self._latest, self._cued = (meaning, stamp + inlet.host_offset_s), name
        return bool(markers)
