"""The Use step: the daemon that the console starts or watches, and what the page shows of it."""

import math
import re
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from online_bci.acquisition import lsl
from online_bci.acquisition.inlet import Inlet, Reader
from online_bci.acquisition.lsl import Stream, Wanted, find_streams, the_one
from online_bci.client import DEFAULT_ENDPOINT, Subscription
from online_bci.console.connect import CommandProcess
from online_bci.console.monitor import Monitor
from online_bci.console.record import now
from online_bci.console.wording import for_the_page, whose
from online_bci.controllers.notices import Notices, warning_in_words
from online_bci.engine.commands import CommandSettings
from online_bci.engine.filling import most_filled
from online_bci.engine.model import Model
from online_bci.engine.model_file import look_at_model
from online_bci.errors import UserError
from online_bci.frame import Frame
from online_bci.pages import listening_socket
from online_bci.processes import Message, Tolerated, in_background
from online_bci.recordings.cues.codes import is_class, is_cue, is_number, meanings, usual_meaning
from online_bci.recordings.opened_file import Mark
from online_bci.recordings.recording import TRIAL_DROPPED, TRIAL_END

CueOf: TypeAlias = Callable[[Frame], str | None]  # the class that was cued at a frame, if any

_BUDGETS = (0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0)
_ANSWER_S = 30.0  # a daemon that has just been started answers once it has loaded its model
_TIMEOUT_S = 0.25
_SAME_MACHINE = re.compile(r"tcp://(127\.[\d.]+|localhost|\[::1\]):\d+|ipc://.*")
_LATENCIES_KEPT = 125
_LATENCY_EVERY_S = 0.5  # a figure that changes with every frame cannot be read
# A loose electrode fails on and off, and the button to drop it must stay long enough to click.
_FAILING_S = 8.0
_POOR_CONTACT = ("flat", "railed", "too_large", "not_finite", "lasting_artifact")
_MOST_OFFERED = 4  # channels to go on without
_CUE_SHOWN_S = 4.0  # the usual length of imagery: a replay marks only the start of a cue
_POLL_S = 0.05
_RETRY_S = 2.0


def curve_of(model: Model, commands: CommandSettings) -> dict[str, Any] | None:
    """None if the model has no curve, gives no commands, or runs without its intent detector.

    `line` has every point, `stops` the slider's positions, and `now` the point for `commands`.
    """
    own = model.scores.get("false_per_minute_budget")
    if not (own and model.above_chance and commands.intent):
        return None
    curve = model.scores["curve"]
    thresholds, rates = curve["threshold"], curve["expected_false_per_minute"]

    def point(threshold: float) -> dict[str, float]:
        # Interpolate the log of the rate, to match the inverse lookup in `threshold_within`.
        rate = np.exp(np.interp(threshold, thresholds, np.log(rates)))
        shares = {
            key: float(np.interp(threshold, thresholds, [share or 0.0 for share in curve[key]]))
            for key in ("hit_rate", "wrong_rate")
        }
        return {"threshold": threshold, "false_per_minute": float(rate), **shares}

    budgets = {own, *(budget for budget in _BUDGETS if min(rates) <= budget <= max(rates))}
    stops = [
        point(model.commands_within(budget).threshold) | {"budget": budget}
        for budget in sorted(budgets)
    ]
    on_curve = thresholds[0] <= commands.threshold <= thresholds[-1]
    return {
        "line": [point(threshold) for threshold in thresholds],
        "stops": stops,
        "own_budget": own,
        "now": point(commands.threshold) if on_curve else None,
    }


@dataclass(frozen=True)
class Decoding:
    """Each field is the `serve` option of the same name. None uses the model's own value."""

    false_per_minute: float | None = None
    threshold: float | None = None
    intent: float | None = None

    def commands_of(self, model: Model) -> CommandSettings:
        """The command settings that `serve` would use. Raises for options that it would refuse."""
        if self.false_per_minute is None:
            return model.commands.overridden(
                len(model.classes), threshold=self.threshold, intent=self.intent
            )
        if self.threshold is not None or self.intent is not None:
            raise UserError(
                "a budget of false commands sets the threshold, and needs commands held back"
            )
        return model.commands_within(self.false_per_minute)


def choices_for(model: Model) -> dict[str, Any]:
    """What the page needs to know of a model before it is started."""
    detector = None
    if model.intent and model.commands.intent:
        detector = "intent" if model.scores.get("false_per_minute_budget") else "pause"
    return {
        "curve": curve_of(model, model.commands),
        "threshold": model.commands.threshold,
        "detector": detector,  # "pause" is the older detector of format-1 models
        "above_chance": model.above_chance,
        "fit_for": model.scores.get("fit_for"),
        "verdict": model.scores.get("verdict"),
        "warnings": [for_the_page(warning_in_words(word)) for word in model.warnings],
        **whose(model),
    }


class DaemonProcess(CommandProcess):
    """`online-bci serve --control`, for the console and the demo."""

    title, unshown = "decoder", ("fault", "notice")

    def __init__(self, model_path: Path, *flags: str, **options: object) -> None:
        self._latest: dict[str, Message] = {}  # by type
        self._n_requests = 0
        super().__init__(["serve", str(model_path), "--control", *flags], options)

    def check(self) -> None:
        if words := self.last_words:
            raise UserError(f"the daemon has stopped: {words}")

    def wait_for_endpoint(self) -> str:
        """For a daemon that picks its own port."""
        while "ready" not in self._latest:
            self.check()
            time.sleep(_POLL_S)
        return str(self._latest["ready"]["endpoint"])

    def change(self, **changes: object) -> Message:
        """Send a request, and return its answer. Raises UserError if it is refused."""
        self._n_requests += 1
        self._child.send("set", id=self._n_requests, **changes)
        give_up = now() + _ANSWER_S
        while (answer := self._latest.get("answer", {})).get("id") != self._n_requests:
            self.check()
            if now() > give_up:
                raise UserError("the decoder does not answer; stop it and start it again")
            time.sleep(_POLL_S)
        if answer["error"]:
            raise UserError(answer["error"])
        return answer

    def _take(self, message: Message) -> None:
        super()._take(message)
        self._latest[message["type"]] = message


class Watcher:
    """Subscribes to a daemon like any other program, for what the page shows of its frames."""

    def __init__(self, endpoint: str, model: Model | None, cue_of: CueOf | None) -> None:
        try:
            self._subscription = Subscription(endpoint, None, _TIMEOUT_S)
        except ValueError as error:
            raise UserError(str(error)) from error
        self.frame: Frame | None = None  # the newest
        self.classes = model.classes if model else ()  # until the frames name others
        self._model, self._cue_of = model, cue_of
        self._shares_clock = bool(_SAME_MACHINE.fullmatch(endpoint))
        self._latencies_s: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._latency_ms: float | None = None
        self._latency_at = self._expires = self._failing_at = -math.inf
        self._decision: dict[str, Any] = {}
        self._failing: dict[str, Any] | None = None
        self._notices = Notices()
        self._failure: str | None = None
        self._stop = threading.Event()
        self._thread = in_background("watch on the decoder", self._receive, self._fail)

    def view(self) -> dict[str, Any]:
        frame = self.frame
        if self._failure:
            return {"status": "silent", "detail": self._failure}
        if frame is None:
            return {"status": "waiting", "detail": "No frame has come yet."}
        origin = {"source": frame.source, "replayed": frame.replayed}
        if frame.status != "stopped" and now() > self._expires:
            return origin | {"status": "silent", "detail": "The decoder has gone silent."}
        return origin | self._decision | {"latency_ms": self._latency_ms}

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _fail(self, words: str) -> None:
        self._failure = words

    def _receive(self) -> None:
        showing = Tolerated("showing of a frame", "it is left out")
        with closing(self._subscription):
            while not self._stop.is_set():
                if received := self._subscription.receive():
                    with showing:
                        self._take(received[0], now())

    def _take(self, frame: Frame, arrived: float) -> None:
        given = frame.probabilities
        if given and set(given) != set(self.classes):
            self.classes = tuple(given)
        probabilities = [given[name] for name in self.classes] if given else None
        cause = frame.detail
        if failing := self._offer(frame):
            self._failing, self._failing_at = failing, arrived
            if frame.reason in _POOR_CONTACT:  # any other fault has a remedy of its own to tell
                cause = f"{', '.join(frame.faulty)}: {str(frame.reason).replace('_', ' ')}"
        self._notices.step(frame)
        self._decision = {
            "notices": {key: for_the_page(text) for key, text in self._notices.standing.items()},
            "status": frame.status,
            "reason": frame.reason,
            "detail": frame.detail,
            "cause": cause and for_the_page(cause),  # for a decoder that was started here
            "failing": self._failing if arrived - self._failing_at < _FAILING_S else None,
            "filled": frame.filled,
            "label": frame.label,
            "command": frame.command,
            "probabilities": probabilities,
            "cue": self._cue_of and self._cue_of(frame),
            "evidence": frame.evidence and [frame.evidence[name] for name in self.classes],
        }
        if given is None:
            self._latency_ms = None
        elif self._shares_clock:
            self._latencies_s.append(arrived - frame.time)
            if arrived - self._latency_at > _LATENCY_EVERY_S:
                self._latency_ms = 1e3 * statistics.median(self._latencies_s)
                self._latency_at = arrived
        self._expires, self.frame = arrived + _TIMEOUT_S, frame

    def _offer(self, frame: Frame) -> dict[str, Any] | None:
        """The channels to go on without, if a few have a fault that does not pass by itself."""
        model, names = self._model, list(dict.fromkeys([*frame.filled, *frame.faulty]))
        if not model or not (frame.status == "bad_signal" or frame.reason == "lasting_artifact"):
            return None
        if not len(frame.filled) < len(names) <= min(most_filled(model), _MOST_OFFERED):
            return None
        return {"channels": names, "can_fill": model.band_covariances is not None}


class ReplayCues:
    """The cues that a replay sends as NAME-markers, to be shown beside the decision.

    The name comes from the frames, so this also works for a daemon started elsewhere.
    """

    def __init__(self, classes: Collection[str], events: Mapping[str, str]) -> None:
        self._classes, self._events = classes, events
        self._wanted: str | None = None  # the name of the replay that is being decoded
        self._cued: str | None = None  # the name of the replay whose marker stream we receive
        self._latest: tuple[str | None, float] = (None, -math.inf)
        self._stop = threading.Event()
        self._thread = in_background("search for a replay's cues", self._follow)

    @property
    def found(self) -> bool:
        return self._wanted is not None and self._cued == self._wanted

    def cue_of(self, frame: Frame) -> str | None:
        self._wanted = frame.source if frame.replayed else None
        cue, given_at = self._latest
        return cue if self.found and lsl.now() - given_at < _CUE_SHOWN_S else None

    def meaning_of(self, marker: str) -> str:
        """As the model calls it, which may have been calibrated with other classes for codes."""
        (meant,) = meanings([Mark(0, marker)], self._events, self._classes)
        if meant and is_class(meant):
            return meant
        return marker if marker in self._classes else usual_meaning(marker) or marker

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _follow(self) -> None:
        while not self._stop.wait(_POLL_S):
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
            while self._wanted == name and not self._stop.wait(_POLL_S):
                pass
            reader.close()

    def _read(self, inlet: Inlet, name: str) -> bool:
        markers = inlet.pull_markers(_POLL_S)
        for text, stamp in markers:
            meaning = self.meaning_of(text)
            if meaning in (TRIAL_END, TRIAL_DROPPED):
                self._latest = (None, -math.inf)
            elif meaning in self._classes or (is_cue(meaning) and not is_number(meaning)):
                self._latest, self._cued = (meaning, stamp + inlet.host_offset_s), name
        return bool(markers)


class DaemonView:
    """The daemon in use: one that the console has started, or one that it only watches."""

    def __init__(self, endpoint: str, model_path: Path | None, cue_of: CueOf | None = None) -> None:
        """Watch the daemon at `endpoint`. Without `cue_of`, cues come from a replay's markers."""
        self.endpoint, self.model_path, self.demo = endpoint, model_path, bool(cue_of)
        self._model = model = look_at_model(model_path) if model_path else None
        self._choices = choices_for(model) if model else {}
        self._curve: tuple[float | None, dict[str, Any] | None] = (None, None)  # by threshold
        self._decoding, self._dropped = Decoding(), list[str]()
        self._process: DaemonProcess | None = None
        self.stream: Stream | None = None  # known only if the daemon is ours
        self._cues = ReplayCues(model.classes, model.events) if model else ReplayCues((), {})
        try:
            self._watcher = Watcher(endpoint, model, cue_of or self._cues.cue_of)
        except UserError:
            self._cues.close()
            raise

    @classmethod
    def start(
        cls,
        model_path: Path,
        monitor: Monitor,
        port: int | None,
        decoding: Decoding,
        *,
        trust: bool = False,
    ) -> "DaemonView":
        view, stream = cls(_endpoint(port), model_path), monitor.stream
        with ExitStack() as unless_started:
            unless_started.callback(view.close)
            assert view._model
            decoding.commands_of(view._model)  # so that the form can show a refusal
            view._decoding, view.stream = decoding, stream
            view._process = DaemonProcess(
                model_path,
                *["--trust"] * trust,
                bind=view.endpoint,
                stream=stream.name,
                host=stream.host,
                first_uid=stream.uid,  # not its source id, which may change at each start
                channel_names=",".join(monitor.cap.notes.names),
                **vars(decoding),
            )
            unless_started.pop_all()
        return view

    def change(self, **changes: Any) -> None:
        """Set the budget or the dropped channels. The daemon runs on, with its adaptation."""
        if self._process is None:
            raise UserError("this decoder was not started here; change its options in 'serve'")
        answer = self._process.change(**changes)
        self._dropped = answer["drop_channels"]
        if budget := changes.get("false_per_minute"):
            self._decoding = Decoding(budget)
        # Wait for a frame that shows it, or the page's slider would jump back for a moment.
        give_up = now() + 2 * _TIMEOUT_S
        while self._threshold() != answer["threshold"] and now() < give_up:
            time.sleep(_POLL_S)

    def view(self) -> dict[str, Any]:
        threshold, unknown = self._threshold(), self._why_no_curve()
        return {
            "endpoint": self.endpoint,
            "own": self._process is not None,
            "model": self.model_path and self.model_path.name,
            "whose": whose(self._model) if self._model and self._runs_model() else None,
            "classes": self._watcher.classes,
            "threshold": threshold,
            "curve": None if unknown or threshold is None else self._curve_at(threshold),
            "budget": self._decoding.false_per_minute,
            "dropped": self._dropped,
            "note": unknown or self._note(),
            "cued": self.demo or self._cues.found,
            "log": self._process.warnings if self._process else [],
        }

    def reads(self, stream: Stream) -> bool:
        """Whether its frames come from this stream."""
        seen = self._watcher.view()
        return seen.get("source") == stream.name and seen["status"] not in ("silent", "stopped")

    def decision(self) -> dict[str, Any]:
        words = self._process and self._process.last_words
        return {"status": "stopped", "detail": words} if words else self._watcher.view()

    def close(self) -> None:
        if self._process:
            self._process.close()
        self._watcher.close()
        self._cues.close()

    def _runs_model(self) -> bool:
        """False once the frames show another model than the one chosen."""
        frame = self._watcher.frame
        return not (self._model and frame and frame.model_id != self._model.id)

    def _threshold(self) -> float | None:
        frame = self._watcher.frame
        return frame.threshold if frame else None

    def _curve_at(self, threshold: float) -> dict[str, Any] | None:
        assert self._model
        if self._curve[0] != threshold:
            commands = self._decoding.commands_of(self._model)
            at_threshold = replace(commands, threshold=threshold, release=threshold)
            self._curve = threshold, curve_of(self._model, at_threshold)
        return self._curve[1]

    def _why_no_curve(self) -> str | None:
        frame = self._watcher.frame
        if frame and frame.threshold is None:
            return "This decoder is of an earlier release, and does not tell its threshold."
        if self._model is None:
            return "This decoder's model is not known, so its curve cannot be shown."
        if not self._runs_model():
            return "This decoder's model is not the one chosen, so no curve is shown."
        return None

    def _note(self) -> str | None:
        notes = []
        if self._decoding.intent == 0 and self._choices["detector"]:
            notes.append("Nothing guards against commands at rest or with closed eyes.")
        elif self._choices["detector"] == "pause":
            notes.append("Commands are held back while the signal looks like a pause.")
        if self._process is None and not self.demo:
            notes.append("Other options given to 'serve' are not known here.")
        return " ".join(notes) or None


def free_endpoint(usual_port: int) -> str:
    """An address to publish on: at `usual_port` if that is free, and else at any port."""
    with listening_socket([usual_port, 0]) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def _endpoint(port: int | None) -> str:
    """The daemon's address. Without `port`, the clients' default is tried first."""
    if port is None:
        return free_endpoint(int(DEFAULT_ENDPOINT.rpartition(":")[2]))
    if not 0 < port < 65536:
        raise UserError(f"{port} is not a port; give one from 1 to 65535")
    with listening_socket([port]):
        return f"tcp://127.0.0.1:{port}"
