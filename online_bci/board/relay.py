"""The frames of `choose`: one for each of the daemon's, with items in place of classes."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from online_bci.board.session import Choice, Session
from online_bci.frame import NOT_ABOVE_CHANCE, Frame

# The round that makes a choice may end on a blink, and only an ok frame can carry a command.
_WAIT_S = 3.0
_LOST = ("no_signal", "stopped")
# A frame's `reason` and `detail` while nothing can be chosen.
_IDLE = {
    "unseen": ("board_unseen", "no page is showing the board"),
    "paused": ("board_paused", "the board is paused"),
    "asleep": ("board_asleep", "the board is asleep"),
}


@dataclass(frozen=True)
class _Timed:
    """By the frames' clock and by ours, so that neither's stopping can prolong a command."""

    choice: Choice
    frame_time: float
    now: float

    def lasts(self, seconds: float, frame: Frame, now: float) -> bool:
        ages_s = (frame.time - self.frame_time, now - self.now)
        return all(0 <= age_s < seconds for age_s in ages_s) and not self.choice.taken_back


class Relay:
    """`commands` are the keys of every frame's `probabilities`, whichever board is shown.

    Attributes
    ----------
    begun : Choice or None
        The choice whose command began with the last frame.
    """

    def __init__(self, commands: Sequence[str], hold_s: float) -> None:
        self._commands, self._hold_s = commands, hold_s
        self._daemon_run: str | None = None
        self._run_id, self._seq, self._command_id = "", 0, 0
        self._waiting: _Timed | None = None
        self._held: _Timed | None = None
        self.begun: Choice | None = None

    def step(
        self, frame: Frame, now: float, session: Session, chosen: Choice | None = None
    ) -> Frame:
        """`session` has taken `frame` in, and may have `chosen`. `now` is monotonic."""
        state = session.state
        if frame.run_id != self._daemon_run:  # a robot must disarm when the daemon's run changes
            self._daemon_run, self._run_id = frame.run_id, secrets.token_hex(4)
            self._seq = self._command_id = 0
            self._held = None
            self._give_up()
        if chosen:
            self._waiting = _Timed(chosen, frame.time, now)
        command = self._command(frame, now, idle=state in _IDLE)
        reason, detail = frame.reason, frame.detail
        if frame.status == "ok":
            if state in _IDLE:
                reason, detail = _IDLE[state]
            elif command or reason == NOT_ABOVE_CHANCE:  # such a model's frames do give choices
                reason = detail = None
        evidence = probabilities = label = None
        if frame.probabilities is not None:
            belief = {command: 1.0} if command else session.belief
            evidence = {name: min(belief.get(name, 0.0), 1.0) for name in self._commands}
            spare = max(1 - sum(evidence.values()), 0.0) / len(evidence)
            probabilities = {name: min(value + spare, 1.0) for name, value in evidence.items()}
            label = max(probabilities, key=probabilities.__getitem__)
        self._seq += 1
        return frame._replace(
            run_id=self._run_id,
            seq=self._seq - 1,
            detail=detail,
            reason=reason,
            probabilities=probabilities,
            evidence=evidence,
            label=label,
            command=command,
            command_id=self._command_id,
            threshold=None,
        )

    def _command(self, frame: Frame, now: float, idle: bool) -> str | None:
        self.begun, ok = None, frame.status == "ok" and frame.probabilities is not None
        if waiting := self._waiting:
            if idle or frame.status in _LOST or not waiting.lasts(_WAIT_S, frame, now):
                self._give_up()
            elif ok:
                self.begun, self._waiting = waiting.choice, None
                self._held = _Timed(waiting.choice, frame.time, now)
                self._command_id += 1
        if self._held and ok and not idle and self._held.lasts(self._hold_s, frame, now):
            return self._held.choice.item.name
        self._held = None
        return None

    def _give_up(self) -> None:
        if self._waiting:
            self._waiting.choice.unsent, self._waiting = True, None
