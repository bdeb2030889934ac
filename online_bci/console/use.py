"""The Use step: the daemon that the console starts or watches, and what the page shows of it."""

import math
import re
import socket
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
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
from online_bci.engine.commands import CommandSettings
from online_bci.engine.filling import columns_to_drop
from online_bci.engine.model import Model
from online_bci.engine.model_file import load_model
from online_bci.errors import UserError
from online_bci.frame import REST, Frame
from online_bci.processes import Message
from online_bci.recordings.cues.codes import is_cue, is_number, usual_meaning
from online_bci.recordings.recording import TRIAL_DROPPED, TRIAL_END

# Opening a listening socket on loopback.


def listening_socket(ports: Sequence[int]) -> socket.socket:
    """On loopback, at the first of `ports` that is free."""
    try:
        return socket.create_server(("127.0.0.1", ports[0]))
    except OSError as error:
        if ports[1:]:
            return listening_socket(ports[1:])
        cause = (error.strerror or "").partition(" (")[0]
        raise UserError(f"port {ports[0]} cannot be used ({cause}); choose another") from error


# A model's curve of hits against false commands, as the page draws it.

_BUDGETS = (0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0)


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


# What the page may choose about the console's own daemon.


@dataclass(frozen=True)
class Decoding:
    """Each field is the `serve` option of the same name. None uses the model's own value."""

    false_per_minute: float | None = None
    threshold: float | None = None
    intent: float | None = None
    drop_channels: tuple[str, ...] = ()

    def commands_of(self, model: Model) -> CommandSettings:
        """The command settings that `serve` would use. Raises for options that it would refuse."""
        columns_to_drop(model, self.drop_channels, 0)
        if self.false_per_minute is None:
            return model.commands.overridden(
                len(model.classes), threshold=self.threshold, intent=self.intent
            )
        if self.threshold is not None or self.intent is not None:
            raise UserError(
                "a budget of false commands sets the threshold, and needs commands held back"
            )
        return model.commands_within(self.false_per_minute)

    def flags(self) -> dict[str, object]:
        return vars(self) | {"drop_channels": ",".join(self.drop_channels)}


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
    }


# `online-bci serve` as a child process, for the console and the demo.


class DaemonProcess(CommandProcess):
    title = "decoder"

    def __init__(self, model_path: Path, **options: object) -> None:
        self._endpoint = ""
        super().__init__(["serve", str(model_path), "--exit-with-stdin"], options)

    def check(self) -> None:
        if words := self.last_words:
            raise UserError(f"the daemon has stopped: {words}")

    def wait_for_endpoint(self) -> str:
        """Wait for the address that it logs, for a daemon that picks its own port."""
        while not self._endpoint:
            self.check()
            time.sleep(0.01)
        return self._endpoint

    def _take(self, message: Message) -> None:
        line = message.get("text", "")
        # The frames carry this warning, and only while it applies.
        if not line.endswith("commands are off"):
            super()._take(message)
        if found := re.fullmatch(r"publishing .* on (tcp://\S+)", line):
            self._endpoint = found[1]


# Bounds on a daemon's threshold, inferred from its frames, which do not state it.

_SETTLED_S = 2.0  # the pause after a command is over by then
_ROUNDING = 1e-3


class ThresholdBounds:
    def __init__(self) -> None:
        self._last: Frame | None = None
        self._above, self._at_most = 0.0, 1.0  # the threshold lies between them
        self._free_since = math.inf  # since when a command could have begun

    def take(self, frame: Frame) -> None:
        last, self._last = self._last, frame
        if last is None or last.run_id != frame.run_id:
            self._above, self._at_most, self._free_since = 0.0, 1.0, math.inf
        elif frame.status != "ok" or frame.detail or not frame.evidence:
            self._free_since = math.inf
        elif frame.command:
            if frame.seq == last.seq + 1 and frame.command_id != last.command_id:
                self._at_most = min(self._at_most, frame.evidence[frame.command])
            self._free_since = math.inf
        else:
            unbroken = frame.command_id == last.command_id
            self._free_since = min(self._free_since, frame.time) if unbroken else frame.time
            top = max(frame.evidence, key=frame.evidence.__getitem__)
            if top != REST and frame.time - self._free_since > _SETTLED_S:
                self._above = max(self._above, frame.evidence[top])

    def allow(self, threshold: float, *, unexplained_holds: bool) -> bool:
        """Whether the frames so far are consistent with `threshold`.

        `unexplained_holds` is for a format-1 detector, which suppresses commands without saying so.
        High evidence with no command then proves nothing, so only the upper bound is checked.
        """
        high_enough = unexplained_holds or threshold > self._above - _ROUNDING
        return high_enough and threshold < self._at_most + _ROUNDING


# Subscribing to a daemon like any other program, for what the page shows of its frames.

CueOf: TypeAlias = Callable[[Frame], str | None]  # the class that was cued at a frame, if any

_TIMEOUT_S = 0.25
_SAME_MACHINE = re.compile(r"tcp://(127\.[\d.]+|localhost|\[::1\]):\d+|ipc://.*")
_LATENCIES_KEPT = 125
_LATENCY_EVERY_S = 0.5  # a figure that changes with every frame cannot be read
_DROP_ADVICE = re.compile(
    r"; to go on without, (calibrate again and )?use --drop-channels (.+) or --tolerate-bad \d+$"
)
# A loose electrode fails on and off, and the button to drop it must stay long enough to click.
_FAILING_S = 8.0


class Watcher:
    def __init__(self, endpoint: str, classes: tuple[str, ...], cue_of: CueOf | None) -> None:
        try:
            self._subscription = Subscription(endpoint, None, _TIMEOUT_S)
        except ValueError as error:
            raise UserError(str(error)) from error
        self.classes = classes  # until the frames name others
        self._shares_clock = bool(_SAME_MACHINE.fullmatch(endpoint))
        self._latencies_s: deque[float] = deque(maxlen=_LATENCIES_KEPT)
        self._latency_ms: float | None = None
        self._latency_at = self._expires = -math.inf
        self._frame: Frame | None = None
        self._decision: dict[str, Any] = {}
        self._cue_of = cue_of
        self.bounds = ThresholdBounds()
        self._failing: dict[str, Any] | None = None
        self._failing_at = -math.inf
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._receive, name="watcher", daemon=True)
        self._thread.start()

    @property
    def model_id(self) -> str | None:
        return self._frame.model_id if self._frame else None

    def view(self) -> dict[str, Any]:
        frame = self._frame
        if frame is None:
            return {"status": "waiting", "detail": "No frame has come yet."}
        origin = {"source": frame.source, "replayed": frame.replayed}
        if frame.status != "stopped" and now() > self._expires:
            return origin | {"status": "silent", "detail": "The decoder has gone silent."}
        return origin | self._decision | {"latency_ms": self._latency_ms}

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    def _receive(self) -> None:
        while not self._stop.is_set():
            if received := self._subscription.receive():
                self._take(received[0], now())
        self._subscription.close()

    def _take(self, frame: Frame, arrived: float) -> None:
        given = frame.probabilities
        if given and set(given) != set(self.classes):
            self.classes = tuple(given)
        probabilities = [given[name] for name in self.classes] if given else None
        self.bounds.take(frame)
        detail = frame.detail
        if detail and (found := _DROP_ADVICE.search(detail)):
            detail, self._failing_at = detail[: found.start()], arrived
            self._failing = {"channels": found[2].split(","), "can_fill": not found[1]}
        self._decision = {
            "status": frame.status,
            "detail": frame.detail,
            "cause": detail,  # without the advice on options: the page has a button instead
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
        self._expires, self._frame = arrived + _TIMEOUT_S, frame


# The cues that a replay sends as NAME-markers, to be shown beside the decision.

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


# The daemon in use: one that the console starts as `online-bci serve`, or one that it watches.


class DaemonView:
    def __init__(self, endpoint: str, model_path: Path | None, cue_of: CueOf | None = None) -> None:
        """Watch the daemon at `endpoint`. Without `cue_of`, cues come from a replay's markers."""
        self._endpoint, self._model_path, self._demo = endpoint, model_path, bool(cue_of)
        self._model = load_model(model_path, memory=False) if model_path else None
        self._choices = choices_for(self._model) if self._model else {}
        self._in_force = {key: self._choices.get(key) for key in ("threshold", "curve")}
        self._decoding, self._restarting = Decoding(), False
        self._process: DaemonProcess | None = None
        self.stream: Stream | None = None  # known only if the daemon is ours
        self._cues = ReplayCues(self._model.classes if self._model else ())
        self._cue_of = cue_of or self._cues.cue_of
        try:
            self._watcher = self._new_watcher()
        except UserError:
            self._cues.close()
            raise

    @classmethod
    def start(
        cls, model_path: Path, monitor: Monitor, port: int | None, decoding: Decoding
    ) -> "DaemonView":
        view = cls(_endpoint(port), model_path)
        try:
            view._serve(monitor, decoding)
        except Exception:
            view.close()
            raise
        return view

    def change(self, monitor: Monitor, **changes: Any) -> None:
        """Start it again at the same address, with these fields of `Decoding` changed."""
        if self._process is None:
            raise UserError("this decoder was not started here; change its options in 'serve'")
        self._serve(monitor, replace(self._decoding, **changes))

    def view(self) -> dict[str, Any]:
        unknown = self._why_threshold_unknown()
        return {
            "endpoint": self._endpoint,
            "own": self._process is not None,
            "model": self._model_path and self._model_path.name,
            "classes": self._watcher.classes,
            **(dict.fromkeys(self._in_force) if unknown else self._in_force),
            "budget": self._decoding.false_per_minute,
            "dropped": self._decoding.drop_channels,
            "note": unknown or self._note(),
            "cued": self._demo or self._cues.found,
            "log": self._process.warnings if self._process else [],
        }

    def decision(self) -> dict[str, Any]:
        words = self._process and self._process.last_words
        if self._restarting:
            return {"status": "waiting", "detail": "Starting again."}
        return {"status": "stopped", "detail": words} if words else self._watcher.view()

    def close(self) -> None:
        if self._process:
            self._process.close()
        self._watcher.close()
        self._cues.close()

    def _new_watcher(self) -> Watcher:
        return Watcher(self._endpoint, self._model.classes if self._model else (), self._cue_of)

    def _serve(self, monitor: Monitor, decoding: Decoding) -> None:
        assert self._model
        assert self._model_path
        # May raise, so do it before stopping the running daemon.
        commands = decoding.commands_of(self._model)
        in_force = {"threshold": commands.threshold, "curve": curve_of(self._model, commands)}
        self._restarting = True
        try:
            if self._process:
                self._process.close()
                self._watcher.close()  # so that no old frame is shown beside the new threshold
                self._watcher = self._new_watcher()
            self._decoding, self._in_force, self.stream = decoding, in_force, monitor.stream
            self._process = DaemonProcess(
                self._model_path,
                bind=self._endpoint,
                stream=self.stream.name,
                host=self.stream.host,
                first_uid=self.stream.uid,  # not its source id, which may change at each start
                channel_names=",".join(monitor.cap.notes.names),
                **decoding.flags(),
            )
        finally:
            self._restarting = False

    def _why_threshold_unknown(self) -> str | None:
        """Why the threshold in force is not known, if it is not."""
        model, watcher = self._model, self._watcher
        if model is None:
            return "This decoder's model is not known, so its threshold cannot be shown."
        if watcher.model_id not in (None, model.id) or set(model.classes) != set(watcher.classes):
            return "This decoder's model is not the one chosen, so no threshold is shown."
        holds = self._choices["detector"] == "pause"
        if self._process or watcher.bounds.allow(model.commands.threshold, unexplained_holds=holds):
            return None
        return "This decoder does not run at its model's own threshold, so none is shown."

    def _note(self) -> str | None:
        if not self._choices["above_chance"]:
            return "This model is not above chance, so it gives no commands. Record more trials."
        notes = []
        if self._decoding.intent == 0 and self._choices["detector"]:
            notes.append("Nothing guards against commands at rest or with closed eyes.")
        elif self._choices["detector"] == "pause":
            notes.append("Commands are held back while the signal looks like a pause.")
        if self._process is None and not self._demo:
            notes.append("Options given to 'serve' may differ from the model's own, shown here.")
        return " ".join(notes) or None


def _endpoint(port: int | None) -> str:
    """The address to publish on. Without `port`: the clients' default if free, else any port."""
    address, _, usual = DEFAULT_ENDPOINT.rpartition(":")
    if port is not None and not 0 < port < 65536:
        raise UserError(f"{port} is not a port; give one from 1 to 65535")
    with listening_socket([port] if port else [int(usual), 0]) as probe:
        return f"{address}:{probe.getsockname()[1]}"
