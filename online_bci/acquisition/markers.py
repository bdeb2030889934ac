"""Recording an experiment's marker stream beside a daemon, which never waits for it."""

import logging
import threading
from collections import Counter
from contextlib import closing, suppress
from typing import Self

from online_bci.acquisition import lsl
from online_bci.acquisition.inlet import Follower, Inlet, StreamLostError
from online_bci.acquisition.lsl import Stream, Wanted, find_streams, the_one
from online_bci.acquisition.recorder import Recorder
from online_bci.errors import UserError
from online_bci.processes import in_background
from online_bci.recordings.channels import list_names

log = logging.getLogger(__name__)

_WAIT_S = 0.1
_CLOCK_WAIT_S = 2.0


class MarkerRelay:
    """Passes the markers of stream `name` to `recorder`, whenever that stream is there.

    It may come late, restart or never come. Each of those is logged, and none raises.
    """

    def __init__(self, name: str, recorder: Recorder) -> None:
        self._name, self._recorder = name, recorder
        self._counts: Counter[str] = Counter()
        self._told: set[str] = set()
        self._stop = threading.Event()
        self._thread = in_background("recording of markers", self._run)

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        if counts := [f"{text} ({count})" for text, count in self._counts.most_common()]:
            log.info("recorded these markers: %s", list_names(counts, 12))
        else:
            log.warning("no marker came from '%s', so the recording has no cues", self._name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self) -> None:
        with closing(Follower(self._search)) as follower:
            while not self._stop.is_set():
                if follower.inlet and not follower.inlet.closed:
                    self._read(follower.inlet, _WAIT_S)
                elif inlet := follower.next_inlet(_WAIT_S):
                    inlet.match_clocks(_CLOCK_WAIT_S)  # markers wait in the inlet meanwhile
                    log.info("recording the markers of %s", inlet.stream)
            if follower.inlet and not follower.inlet.closed:
                with suppress(StreamLostError):
                    self._relay(follower.inlet, 0.0)

    def _read(self, inlet: Inlet, timeout_s: float) -> None:
        try:
            self._relay(inlet, timeout_s)
        except StreamLostError:
            inlet.close()
            log.warning("%s has gone; its markers will be taken if it returns", inlet.stream)

    def _relay(self, inlet: Inlet, timeout_s: float) -> None:
        for text, stamp in inlet.pull_markers(timeout_s):
            self._recorder.relay(text, stamp, lsl.now(), inlet.host_offset_s)
            self._counts[text] += 1

    def _search(self) -> Stream | None:
        seen = find_streams(Wanted(self._name))
        marking = [stream for stream in seen if not stream.is_signal]
        with suppress(UserError):  # there are several
            if stream := the_one(marking):
                return stream
        if marking:
            trouble = f"{len(marking)} streams have that name; stop or rename all but one"
        elif seen:
            trouble = "that stream is a signal with a rate; 'online-bci streams' lists the others"
        else:
            trouble = "it is not on the network, and will be recorded when it comes"
        if trouble not in self._told:
            self._told.add(trouble)
            log.warning("no markers from '%s' yet: %s", self._name, trouble)
        return None
