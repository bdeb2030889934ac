"""What a person must be told about the frames: warnings, and commands that are held back."""

import logging
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from online_bci.frame import NO_COMMANDS, NOT_ABOVE_CHANCE, Frame

HELD_BACK = "held_back"  # the key of that notice; a warning's key is its word

_RECALIBRATE = "run 'online-bci recalibrate'"
WARNINGS = {
    NOT_ABOVE_CHANCE: "this model is not above chance, so any command from it is a guess",
    "chance_today": "do not rely on this model: at its last recalibration it did no better than "
    f"chance; check the cap, and {_RECALIBRATE} again",
    "eyes": "do not rely on this model: it leans on eye movements or blinks, which may give "
    "commands; calibrate again with the eyes resting on one spot",
    "slow_waves": "do not rely on this model: it leans on slow waves, as from moving the eyes or "
    "the head; calibrate again sitting still, with the eyes resting on one spot",
    "muscle": "do not rely on this model: it leans on muscle activity, which may give commands; "
    "calibrate again with the jaw, face and neck relaxed",
    "odd_electrode": "the signal of {channels} is unlike that at calibration; check the contact "
    f"and the lead, and if they are good, {_RECALIBRATE}",
    "cap_differs": "the signal differs from that at calibration, as when the cap was put on anew; "
    f"{_RECALIBRATE}",
}
WEAK_FOR_CHOICES = "this model is too weak for commands, so a choice may take long or never come"
# For a frame's `reason`: the cause and the remedy. The `detail` of any other reason is quoted.
_HOLDS = {
    "movement": "there are large slow waves on many channels; keep the head and the cables still",
    "closed_eyes": "the alpha rhythm is as strong as with closed eyes; if the eyes are open, "
    f"{_RECALIBRATE}",
    "unlike_calibration": "the signal is unlike any that calibration saw; check the cap, then "
    f"{_RECALIBRATE}",
    "artifact": "the signal is often too large; relax the jaw and sit still, and if that does "
    f"not help, check the cap and {_RECALIBRATE}",
    "board_unseen": "no page is showing the board; open it, and keep it in view",
    "board_paused": "the board is paused; press P on its page",
    "board_asleep": "the board is asleep; follow its prompts, or press W on its page",
}
# These have their remedy in their `detail`.
_WITH_REMEDY = ("lost_eog", "bridged", "reference", "exchanged", "gain", "frozen", "no_eeg")
_OF_AN_ELECTRODE = ("flat", "railed", "too_large")  # no recalibration mends these
_OF_THE_DECODER = ("decoder_failed", "decoder_hung")

_WINDOW_S = 10.0  # a hold may flicker, so its time is summed over this long
_BEGIN_S, _END_S = 4.0, 1.0  # held back in the window; a bite or a slow blink stays under the first
_CLEAR_S = 4.0  # with no hold at all, which ends it too; or without a warning's word
_PRESENT_S = 3.0  # a cause that has not been seen for this long gives way to another
_LONGEST_STEP_S = 0.25  # time without frames shows nothing


def warning_in_words(word: str, faulty: Sequence[str] = ()) -> str:
    """The sentence for a `word` in a frame's `warnings`, given the frame's `faulty` channels."""
    sentence = WARNINGS.get(word, f"do not rely on this model: its frames warn of '{word}'")
    return sentence.replace("{channels}", ", ".join(faulty) or "some electrodes")


def may_be_of_choices(frame: Frame) -> bool:
    """Whether `frame` looks like a board's. So does an earlier daemon's, with no warnings."""
    return frame.evidence is not None and frame.threshold is None


def hold_of(frame: Frame) -> str | None:
    """The reason why a guard or a status forbids commands in `frame`, if one does.

    Warming up is no hold, and neither is a model's being not above chance.
    """
    if frame.status == "ok":
        if frame.detail is None or frame.reason == NOT_ABOVE_CHANCE:
            return None
        return frame.reason or HELD_BACK  # an earlier daemon gives no reason
    return None if frame.status == "warming_up" else frame.reason or frame.status


def hold_in_words(reason: str, detail: str | None) -> str:
    """The cause of a hold and its remedy, from the `reason` and the `detail` of a frame."""
    if detail and reason in _WITH_REMEDY:
        return detail
    if reason in _OF_AN_ELECTRODE:
        return f"{detail or reason}; check the electrode's contact, its lead and its plug"
    if reason in _OF_THE_DECODER:
        return f"{detail or reason}; mend it if it is your own estimator, and else {_RECALIBRATE}"
    return _HOLDS.get(reason) or f"{detail or reason}; if this lasts, {_RECALIBRATE}"


class Notice(NamedTuple):
    """Something that has begun or ended.

    Parameters
    ----------
    key : str
        A word of `Frame.warnings`, or "held_back".
    text : str
        For people. It may hold channel names: show it as text.
    ended : bool
        Whether `text` says that it is over.
    """

    key: str
    text: str
    ended: bool = False

    def log(self, logger: logging.Logger) -> None:
        """Give it to `logger`: as a warning, unless it has ended."""
        level = logging.INFO if self.ended else logging.WARNING
        logger.log(level, "%s", self.text, extra={"event": "notice"})


class Notices:
    """Turns frames into a few notices. It has no clock, and frames may be skipped.

    A lost stream or daemon is no notice, since each program says that in its own way.

    Attributes
    ----------
    standing : dict of str to str
        The text of each notice that has begun and not ended, by its key. That of a hold is left
        out from the loss of the stream or the daemon until commands are held back again.
    """

    def __init__(self) -> None:
        self.standing: dict[str, str] = {}
        self._time: float | None = None
        self._elapsed_s = self._held_at = 0.0  # counted only while frames come
        self._warned_at: dict[str, float] = {}
        self._holds: deque[tuple[float, float, str]] = deque()  # when, how long, and the reason
        self._held_s = 0.0
        self._details: dict[str, str | None] = {}
        self._reason: str | None = None
        self._told: str | None = None  # the reason that the notice of a hold names

    def step(self, frame: Frame) -> list[Notice]:
        """The notices that begin or end with `frame`; usually none."""
        step_s = 0.0
        if frame.status in ("no_signal", "stopped"):
            self._reason = None
            self.standing.pop(HELD_BACK, None)
        else:
            if self._time is not None:
                step_s = min(max(frame.time - self._time, 0.0), _LONGEST_STEP_S)
            self._time = frame.time
            self._elapsed_s += step_s
        notices = self._on_warnings(frame)
        if step_s:
            notices += self._on_hold(frame, step_s)
        for key, text, ended in notices:
            if ended:
                self.standing.pop(key, None)
            else:
                self.standing[key] = text
        return notices

    def _on_warnings(self, frame: Frame) -> list[Notice]:
        texts = {word: warning_in_words(word, frame.faulty) for word in frame.warnings}
        if frame.reason == NOT_ABOVE_CHANCE:
            texts[NOT_ABOVE_CHANCE] = NO_COMMANDS
        elif NOT_ABOVE_CHANCE in texts and may_be_of_choices(frame):
            texts[NOT_ABOVE_CHANCE] = WEAK_FOR_CHOICES
        self._warned_at |= dict.fromkeys(texts, self._elapsed_s)
        if frame.status != "ok" or frame.reason not in (None, NOT_ABOVE_CHANCE):
            texts.pop(NOT_ABOVE_CHANCE, None)  # only other frames show whether commands are forced
        notices = [Notice(word, text) for word, text in texts.items() if word not in self.standing]
        for word, warned_at in list(self._warned_at.items()):
            if frame.status == "ok" and self._elapsed_s - warned_at > _CLEAR_S:
                del self._warned_at[word]
                if word in self.standing:
                    notices.append(Notice(word, f"the warning '{word}' no longer applies", True))
        return notices

    def _on_hold(self, frame: Frame, step_s: float) -> list[Notice]:
        if frame.status != "warming_up":  # filling the window after bad signal belongs to its hold
            self._reason = hold_of(frame)
            if self._reason:
                self._details[self._reason] = frame.detail
        if self._reason:
            self._held_at = self._elapsed_s
            self._holds.append((self._elapsed_s, step_s, self._reason))
            self._held_s += step_s
        while self._holds and self._holds[0][0] <= self._elapsed_s - _WINDOW_S:
            self._held_s -= self._holds.popleft()[1]
        if self._told and (self._held_s <= _END_S or self._elapsed_s - self._held_at >= _CLEAR_S):
            self._holds.clear()
            self._held_s, self._told = 0.0, None
            return [Notice(HELD_BACK, "commands are no longer held back", True)]
        if not self._reason or (not self._told and self._held_s < _BEGIN_S):
            return []
        if self._reason == self._told:  # its detail may name other channels by now
            self.standing[HELD_BACK] = self._hold_text(self._reason)
            return []
        present = Counter(why for at, _, why in self._holds if at > self._elapsed_s - _PRESENT_S)
        if self._told in present:
            return []
        passed = [Notice(HELD_BACK, "the hold has another cause now", True)] if self._told else []
        ((self._told, _),) = present.most_common(1)
        return [*passed, Notice(HELD_BACK, self._hold_text(self._told))]

    def _hold_text(self, reason: str) -> str:
        cause = hold_in_words(reason, self._details[reason])
        return f"commands have been held back for some seconds: {cause}"
