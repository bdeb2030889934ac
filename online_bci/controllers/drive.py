"""Turning commands into a vehicle's speed, and stopping it whenever the signal is in doubt."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from online_bci.controllers.notices import warning_in_words
from online_bci.errors import UserError
from online_bci.frame import REST, Frame

# The speed (m/s) and the rate of turn (rad/s, to the left) that each command asks for.
MOVES = {
    "feet": (0.5, 0.0),
    "both_hands": (0.5, 0.0),
    "tongue": (-0.2, 0.0),
    "left_hand": (0.2, 0.5),
    "right_hand": (0.2, -0.5),
}
# What is offered in turn to a person who has one command.
SCAN_MOVES = {"forward": (0.5, 0.0), "left": (0.0, 0.5), "right": (0.0, -0.5)}
REARM_S = 1.0  # longer than a switch's bounce, a tremor, or the wait before a held key repeats
_MAX_STEP_S = 0.1  # caps a step, so that a stalled loop cannot cause a jump in speed
# When an amplifier stops, the last frame expires just before the daemon says why.
_UNEXPLAINED_S = 0.5


@dataclass(frozen=True)
class DriveSettings:
    """What each command asks of a `Drive`, and its limits.

    Parameters
    ----------
    moves : mapping of str to (float, float)
        For each class, the speed in m/s and the rate of turn in rad/s to the left.
    ramp_per_s : float
        The fastest change of the speed, in m/s², and of the rate of turn, in rad/s².
    max_hold_s : float
        A command held for more seconds than this must be let go and given again.
    allow_replay : bool
        Whether a replay or a simulation may drive.
    refuse_warnings : bool
        Whether frames with `warnings` disarm it, as those of a model that leans on the eyes do.
    one_command : str, optional
        Steer with this class alone, in place of `moves`: it makes the move that is offered.
    scan_moves : mapping of str to (float, float)
        With `one_command`, the moves that are offered in turn, by their names. An offer stands for
        another whole turn after it was taken, and waits while commands are held back. Arming starts
        again at the first.
    scan_s : float
        How long each is offered, in seconds. A command takes about 2 s to come.
    """

    moves: Mapping[str, tuple[float, float]] = field(default_factory=MOVES.copy)
    ramp_per_s: float = 0.5
    max_hold_s: float = 4.0
    allow_replay: bool = False
    refuse_warnings: bool = False
    one_command: str | None = None
    scan_moves: Mapping[str, tuple[float, float]] = field(default_factory=SCAN_MOVES.copy)
    scan_s: float = 5.0

    def __post_init__(self) -> None:
        for name in ("ramp_per_s", "max_hold_s", "scan_s"):
            if not 0 < getattr(self, name) < math.inf:
                raise UserError(f"{name} is {getattr(self, name)}; give a finite number above 0")
        for name, move in (*self.moves.items(), *self.scan_moves.items()):
            if not _is_move(move):
                raise UserError(f"the move for '{name}' must be two numbers: m/s and rad/s")
        if self.one_command in ("", REST):
            raise UserError(f"one_command is '{self.one_command}'; give a class, as right_hand")
        if not self.scan_moves:
            raise UserError("scan_moves is empty; give the moves to offer in turn")


class Drive:
    """The set points of a chair or robot. It has no clock: call `step` ten times a second or more.

    It starts disarmed. Speed follows a ramp while all is well, and is zero at once when it is not.

    Parameters
    ----------
    settings : DriveSettings, optional

    Attributes
    ----------
    speed, turn : float
        In m/s, and in rad/s to the left.
    state : str
        For people: "armed", or why it does not obey now. Programs read `armed`.
        It begins with "armed"; "armed, but" if the moves do not fit the model's classes; "braking"
        in an artifact; "waiting" while commands are held back; "stopping" after `max_hold_s`; or
        "disarmed", with the cause as it is now. Its wording may change.
    """

    def __init__(self, settings: DriveSettings | None = None) -> None:
        self.settings = settings or DriveSettings()
        self.speed = self.turn = 0.0
        self.state = "disarmed: not armed yet"
        self._armed_for: tuple[str, str, str | None] | None = None
        self._command_id = 0
        self._hold_left_s = self._rearm_left_s = 0.0
        self._counts = False  # whether the present command began after arming
        self._offer, self._offered_s = 0, 0.0
        self._fault_s: float | None = None  # without frames; None unless a fault has disarmed it

    @property
    def armed(self) -> bool:
        """Whether it obeys commands."""
        return self._armed_for is not None

    @property
    def offered(self) -> str | None:
        """The name of the move that `one_command` makes now, to show or say; None if disarmed."""
        if self.settings.one_command is None or not self.armed:
            return None
        return list(self.settings.scan_moves)[self._offer]

    def arm(self, frame: Frame) -> None:
        """Arm it, or put the refusal in `state`.

        Parameters
        ----------
        frame : Frame
            The client's newest. Only its daemon, stream and model will be obeyed.
        """
        if self.armed:
            return
        if self._rearm_left_s > 0:
            # The wait starts again, so a key that repeats never gets through.
            self.disarm(f"wait {REARM_S:g} s before arming again")
        elif fault := self._fault(frame):
            self._disarm_for(fault)
        else:
            self._armed_for, self._fault_s = _origin(frame), None
            # A command from before arming does not count.
            self._command_id, self._hold_left_s = frame.command_id, 0.0
            self._counts, self._offer, self._offered_s = False, 0, 0.0
            self.state = self._state_while_armed(frame)

    def disarm(self, reason: str) -> None:
        """Stop at once, and refuse to be armed for `REARM_S` seconds.

        Parameters
        ----------
        reason : str
            For `state`.
        """
        self._armed_for, self.state = None, f"disarmed: {reason}"
        self.speed = self.turn = 0.0
        self._rearm_left_s, self._fault_s = REARM_S, None

    def step(self, frame: Frame, elapsed_s: float) -> None:
        """Bring `speed` and `turn` up to date.

        Parameters
        ----------
        frame : Frame
            The client's newest.
        elapsed_s : float
            Seconds since the last call, by a monotonic clock. A negative time disarms it.
        """
        if not elapsed_s >= 0:  # the ramp and the limit on holding would run backwards
            self.disarm("the clock went back; time the steps with time.monotonic")
            return
        step_s = min(elapsed_s, _MAX_STEP_S)
        self._rearm_left_s -= step_s
        if self._armed_for is None:
            self._follow_fault(frame, elapsed_s)
        elif fault := self._fault(frame):
            self._disarm_for(fault)
        elif self._armed_for != _origin(frame):
            same_run = self._armed_for[:2] == (frame.run_id, frame.source)
            self.disarm(f"the {'model' if same_run else 'daemon or its stream'} has changed")
        if self.armed and frame.status == "ok":
            speed, turn = self._wanted(frame, elapsed_s)
            limit = self.settings.ramp_per_s * step_s
            self.speed += max(-limit, min(limit, speed - self.speed))
            self.turn += max(-limit, min(limit, turn - self.turn))
        else:
            self.speed = self.turn = 0.0  # no ramp: doubt brakes at once
        if self.armed:
            self.state = self._state_while_armed(frame)

    def _wanted(self, frame: Frame, elapsed_s: float) -> tuple[float, float]:
        settings = self.settings
        self._hold_left_s -= elapsed_s
        if frame.command_id != self._command_id:
            self._command_id, self._hold_left_s = frame.command_id, settings.max_hold_s
            self._counts = True
        if settings.one_command is not None:
            self._scan(frame, min(elapsed_s, _MAX_STEP_S))
        move = self._move_for(frame.command)
        return move if move and self._hold_left_s > 0 else (0.0, 0.0)

    def _scan(self, frame: Frame, step_s: float) -> None:
        """An offer stands while it is taken, and for a whole turn after, so it can be repeated."""
        if frame.command == self.settings.one_command:
            self._offered_s = 0.0
        elif frame.detail is None:  # an offer that cannot be taken does not run out
            self._offered_s += step_s
        if self._offered_s >= self.settings.scan_s:
            self._offer, self._offered_s = (self._offer + 1) % len(self.settings.scan_moves), 0.0

    def _move_for(self, command: str | None) -> tuple[float, float] | None:
        if offered := self.offered:
            taken = command == self.settings.one_command
            return self.settings.scan_moves[offered] if taken else None
        return self.settings.moves.get(command) if command else None

    def _state_while_armed(self, frame: Frame) -> str:
        if frame.status != "ok":
            return "braking: the signal has an artifact"
        if frame.detail and not frame.command:
            return f"waiting: {frame.detail}"
        if frame.command and self._counts and self._hold_left_s <= 0:
            held_s = self.settings.max_hold_s
            return f"stopping: the command was held for {held_s:g} s; let go, and give it again"
        if mismatch := self._mismatch(frame):
            return f"armed, but {mismatch}"
        if frame.command and self._counts and not self._move_for(frame.command):
            return f"armed, but the command '{frame.command}' has no move"
        return "armed"

    def _mismatch(self, frame: Frame) -> str | None:
        """How the moves fail to fit the model's classes, as after a slip in a name."""
        classes = [name for name in frame.probabilities or () if name != REST]
        one = self.settings.one_command
        named = list(self.settings.moves) if one is None else [one]
        if MOVES.keys() <= set(named) and not set(named).isdisjoint(classes):
            named = [name for name in named if name not in MOVES]  # no model has all the usual ones
        if classes and (lacking := [name for name in named if name not in classes]):
            return (
                f"the model has no class {', '.join(map(repr, lacking))} to move by; "
                f"its commands are {', '.join(map(repr, classes))}"
            )
        return None

    def _fault(self, frame: Frame) -> str | None:
        if frame.status not in ("ok", "artifact"):  # a blink brakes, but need not disarm
            if frame.reason == "no_daemon" and (self._fault_s or 0) < _UNEXPLAINED_S:
                return "no frames are arriving"
            return frame.detail or frame.status
        if frame.replayed and not self.settings.allow_replay:
            return (
                "the signal is not from a person; pass --allow-replay to try it anyway "
                "(in Python, DriveSettings(allow_replay=True))"
            )
        if frame.warnings and self.settings.refuse_warnings:
            return warning_in_words(frame.warnings[0], frame.faulty)
        return None

    def _disarm_for(self, fault: str) -> None:
        self.disarm(fault)
        self._fault_s = 0.0

    def _follow_fault(self, frame: Frame, elapsed_s: float) -> None:
        """Keep `state` true of the signal, after a fault has disarmed it."""
        if self._fault_s is not None:
            self._fault_s = self._fault_s + elapsed_s if frame.reason == "no_daemon" else 0.0
            self.state = f"disarmed: {self._fault(frame) or 'the signal is back; arm it again'}"


def _is_move(move: tuple[float, float]) -> bool:
    try:
        return len(move) == 2 and all(map(math.isfinite, move))
    except TypeError:  # one number, or text
        return False


def _origin(frame: Frame) -> tuple[str, str, str | None]:
    return frame.run_id, frame.source, frame.model_id
