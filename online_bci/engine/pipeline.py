"""The stages that turn a hop of signal into a decision, for one model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from online_bci.arrays import Bools, Floats
from online_bci.decoders.estimator import Runner, aside
from online_bci.decoders.protocol import DecoderError
from online_bci.dsp.window import Window
from online_bci.engine.cap_watch import CapWatch, Causes
from online_bci.engine.commands import CommandSettings, rule_for
from online_bci.engine.filling import Filler, columns_to_drop, most_filled
from online_bci.engine.front_end import ArtifactGate, ChannelWatch, FrontEnd
from online_bci.engine.model import Model
from online_bci.engine.novelty import CLOSED_EYES, DETAILS, UNLIKE_CALIBRATION
from online_bci.engine.signal_check import FAULTS, CapCheck
from online_bci.engine.signal_match import MISTAKES, Finding
from online_bci.errors import UserError
from online_bci.frame import NO_COMMANDS, REST, Status

_ADVISE_AFTER_S = 3.0  # a blink or a bite is over by then
_MOST_ADVISED = 4  # channels
_ALL_TOO_LARGE = 2.5  # times calibration's amplitude, on every channel
_SMOOTH = 0.5  # times calibration's roughness
_BROKEN = ("lost_eog", "bridged")  # mistakes that filling in mends, and recalibrating does not
_CAUSE_S = 2.0  # the guards remember a window for about this long
_MOVEMENT = "large slow waves on many channels, as when the head or the cables move"
_DETAILS = {  # of ok frames
    "not_above_chance": NO_COMMANDS,
    "movement": f"commands are held back: {_MOVEMENT}",
    "electrode_pop": "commands are held back: an electrode's signal jumps; reseat it or add gel",
    **DETAILS,
}
_REPEATING = "the command is stopped: the signal repeats itself, as from a frozen amplifier"
_USUAL_UV = 12.0  # of scalp EEG; enough to tell a stream's unit by

NO_MODEL = "no model yet: the first is fitted after about five trials of each class"


@dataclass(frozen=True)
class EngineSettings:
    """What a user chooses about decoding, beside the model.

    Parameters
    ----------
    adapt : bool
        Whether a decoder that can adapt to drift does so.
    commands : CommandSettings or None
        In place of those chosen at calibration.
    force_commands : bool
        Give commands even though the model is not above chance.
    drop_channels : sequence of str
        Channels to fill in from the others.
    tolerate_bad : int
        How many more channels may be filled in, each for as long as it fails.
    """

    adapt: bool = True
    commands: CommandSettings | None = None
    force_commands: bool = False
    drop_channels: Sequence[str] = ()
    tolerate_bad: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.drop_channels, str):
            raise UserError("drop_channels is a list of names, as in ['C3']")
        object.__setattr__(self, "drop_channels", tuple(self.drop_channels))

    def with_keywords(self, **keywords: Any) -> "EngineSettings":
        """These settings, with those of the released `keywords` that are not at their default."""
        given = EngineSettings(**keywords)
        usual = vars(EngineSettings())
        return replace(self, **{k: v for k, v in vars(given).items() if v != usual[k]})

    def carried(self, old: Model, new: Model) -> "EngineSettings":
        """What of these settings for the `old` model goes on with the `new` one."""
        used = {name.casefold() for name in new.channels}
        return replace(
            self,
            commands=self.commands and self.commands.carried(old.commands, new.commands),
            force_commands=self.force_commands and new.id == old.id,
            drop_channels=[name for name in self.drop_channels if name.casefold() in used],
        )


class Decision(NamedTuple):
    """The keys of a frame that depend on the signal."""

    status: Status
    reason: str | None = None
    detail: str | None = None
    faulty: Sequence[str] = ()
    probabilities: dict[str, float] | None = None
    label: str | None = None
    command: str | None = None
    evidence: dict[str, float] | None = None


class Pipeline:
    """NumPy's floating-point warnings must be off while it runs."""

    def __init__(self, model: Model, settings: EngineSettings, run: Runner = aside) -> None:
        layout = model.layout
        self.model, self.settings = model, settings
        self.model_id: str | None = model.id
        self.warnings = model.warnings
        self.gives_commands = model.above_chance or settings.force_commands
        self._commands = settings.commands or model.commands
        self.threshold: float | None = self._commands.threshold
        self.rule = rule_for(model.intent, layout, self._commands, self.gives_commands)
        self._front = FrontEnd(model.front_filter, model.channels, model.rate_hz, model.flat_uv)
        self._cap = CapCheck.of(model)
        self._window = Window(layout)
        self._gate = ArtifactGate(layout, model.artifact_uv)
        self._decoder = model.new_decoder(run)
        self._failure: tuple[str, str] | None = None  # of the decoder's newest call
        self._prepare_decoder = getattr(self._decoder, "prepare", None)
        self._rehearse_decoder = getattr(self._decoder, "rehearse", None)
        self._window_hops = layout.window_hops
        self._learn_s = self._decoder.every * layout.hop_s if settings.adapt else 0.0
        self._probabilities: list[float] = []
        self._label = ""
        self._artifact_hops = 0
        self._causes = Causes(model)
        self._cause: tuple[str, list[str]] = CLOSED_EYES, []
        self._cause_hops = 0  # for which that still holds
        self._drop(settings.drop_channels)

    def adjust(self, commands: CommandSettings, drop_channels: Sequence[str]) -> None:
        """Change these two settings, and keep all that was adapted. Any command ends."""
        settings = replace(self.settings, commands=commands, drop_channels=drop_channels)
        if settings.drop_channels != self.settings.drop_channels:
            self._drop(settings.drop_channels)
            self.restart()
        old, commander = self._commands, self.rule.commander
        if (commands.intent, commands.smoothing_s) == (old.intent, old.smoothing_s):
            commander.use(commands)
        else:
            self.rule = rule_for(
                self.model.intent, self.model.layout, commands, self.gives_commands
            )
            self.rule.commander.command_id = commander.command_id
        self.rule.clear()
        self.settings, self._commands, self.threshold = settings, commands, commands.threshold

    def restart(self) -> None:
        self._cap.restart()
        self._match.restart()
        self._front.restart()
        self.rule.clear()

    def warm_up(self, hops: list[Floats]) -> None:
        """Take in the signal that came before this pipeline took over."""
        for hop in hops:
            self._take(hop)
        if self._front.age >= self._window_hops and not self._decide(0.0):
            self.restart()

    def prepare(self) -> None:
        self._cap.prepare()
        self._match.prepare()
        if self._prepare_decoder and self._front.age >= self._window_hops:
            self._prepare_decoder()

    def rehearse(self, hop: Floats) -> Decision:
        """Most of the arithmetic of `step`, with no effect on later hops."""
        if self._front.age < self._window_hops or not self._probabilities:  # nothing was decided
            return Decision("warming_up")
        result = self._front.preview(hop)
        filtered = result.flat_samples if result else hop
        self._gate.rehearse(filtered)
        if self._rehearse_decoder:
            scores = self._rehearse_decoder(filtered, self._window)
            if scores is not None:
                self._softmax(scores.tolist())
        return self._decision(None)

    def step(self, hop: Floats) -> Decision:
        if not self._take(hop):
            if fault := self._cap.fault:
                return self.undecided("bad_signal", fault, FAULTS[fault])
            front, mistake = self._front, self._mistake
            if mistake and mistake.word == "reference" and front.reason == "flat":
                return self.undecided(
                    "bad_signal", mistake.word, str(mistake)
                )  # it is the flat one
            detail = f"{front.fault}{self._drop_advice(self._named(front.culprits))}"
            return self.undecided("bad_signal", front.reason, detail, self._named(front.culprits))
        mistake = self._mistake
        if mistake and mistake.word in _BROKEN:
            detail = f"{mistake}{self._drop_advice(mistake.channels)}"
            return self.undecided("bad_signal", mistake.word, detail, mistake.channels)
        since_full = self._front.age - self._window_hops
        if since_full < 0:
            return self.undecided("warming_up")

        complaint = self._gate.complaint()
        due = since_full % self._decoder.every == 0 or not (self._probabilities or self._failure)
        if due and not self._decide(0.0 if complaint or mistake else self._learn_s):
            self._front.restart()
            return self.undecided(
                "bad_signal", "decoder_failed", "the decoder cannot use this signal"
            )
        if self._failure:
            return self.undecided("bad_signal", *self._failure)
        if complaint:
            return self._artifact(complaint)
        self._artifact_hops = 0
        if mistake:
            self.rule.clear()
            return self._stopped("ok", mistake)
        command = self.rule.step(self._window, self._probabilities, since_full)
        self._find_cause()
        if command and self._cap.repeating:
            self.rule.clear()
            return self._decision(None)._replace(reason="repeating", detail=_REPEATING)
        return self._decision(command)

    def undecided(
        self,
        status: Status,
        reason: str | None = None,
        detail: str | None = None,
        faulty: Sequence[str] = (),
    ) -> Decision:
        self.rule.clear()
        return Decision(status, reason, detail, faulty)

    def conditioned(self, hop: Floats) -> tuple[Floats | None, int]:
        """For a learner, in place of `step`: the filtered hop, and the good hops in a row."""
        if self._watch:
            self._compare(hop)
        return self._filtered(hop), self._front.age

    def _artifact(self, detail: str) -> Decision:
        self.rule.clear()
        self._match.hurry()
        self._artifact_hops += 1
        if self._mistake:
            return self._stopped("artifact", self._mistake)
        reason, culprits = "artifact", self._named(self._gate.culprits)
        if eyes := self._named(self._causes.noisy_eog(self._window, self._gate.culprits)):
            culprits, detail = (
                eyes,
                f"{eyes[0]}: its noise is spread over the EEG; check that it is on",
            )
        if self._artifact_hops * self.model.layout.hop_s > _ADVISE_AFTER_S:
            if not eyes and (gain := self._gain_advice()):
                reason, advice = "gain", gain
            elif not eyes and self._causes.slow_waves(self._window)[0]:
                reason, advice = "movement", f"; {_MOVEMENT}"
            else:
                reason, advice = "lasting_artifact", self._drop_advice(culprits)
            detail += advice
        return self._decision(None)._replace(
            status="artifact", reason=reason, detail=detail, faulty=culprits
        )

    def _stopped(self, status: Status, mistake: Finding) -> Decision:
        decision = self._decision(None)._replace(status=status, faulty=mistake.channels)
        if status == "ok" and not self.gives_commands:  # released clients read that very detail
            return decision
        return decision._replace(reason=mistake.word, detail=str(mistake))

    def _find_cause(self) -> None:
        """Whatever is large raises the alpha band too, so see whether it is truly closed eyes."""
        self._cause_hops -= 1
        if self.rule.held_back != CLOSED_EYES:
            return
        self._match.hurry()
        moving, popping = self._causes.slow_waves(self._window)
        if moving or popping.any():
            self._cause = "movement" if moving else "electrode_pop", self._named(popping)
            self._cause_hops = round(_CAUSE_S / self.model.layout.hop_s)
        elif self._cause_hops <= 0:
            self._cause = UNLIKE_CALIBRATION if self._cap_differs else CLOSED_EYES, []

    def _decision(self, command: str | None) -> Decision:
        classes = self.model.classes
        reason = self.rule.held_back if self.gives_commands else "not_above_chance"
        faulty = self._odd
        if reason == CLOSED_EYES:
            reason, faulty = self._cause[0], self._cause[1] or faulty
        return Decision(
            "ok",
            reason,
            reason and _DETAILS[reason],
            faulty,
            dict(zip(classes, self._probabilities, strict=True)),
            self._label,
            command,
            dict(zip(classes, self.rule.evidence, strict=True)),
        )

    def _filtered(self, hop: Floats) -> Floats | None:
        if self._cap.feed(hop):
            self._front.restart()
            return None
        if self._watch and self._watch.feed(hop, self._broken):
            self._fill(sorted([*self._dropped, *np.flatnonzero(self._watch.bad).tolist()]))
            # The channel's offset changes, and the window holds its fault.
            self._cap.restart()
            self._front.restart()
            self.rule.clear()
        return self._front.step(self._filler(hop) if self._filler else hop)

    def _compare(self, hop: Floats) -> None:
        if self._cap.fault:
            self._match.forget()
        else:
            self._match.feed(hop)
        if self._match.standing != self._standing:
            self._take_findings()

    def _take_findings(self) -> None:
        """Sort what stands into a mistake that stops commands, and warnings."""
        self._standing = self._match.standing
        broken = [name for each in self._standing if each.word in _BROKEN for name in each.channels]
        self._broken = np.isin(self.model.channels, broken)
        found = [
            each._replace(channels=left)
            for each in self._standing
            if (left := tuple(name for name in each.channels if name not in self.filled))
            or not each.channels
        ]
        self._mistake = next((each for each in found if each.word in MISTAKES), None)
        warned = [each for each in found if each.word not in MISTAKES]
        self._odd: Sequence[str] = [name for each in warned for name in each.channels]
        self._cap_differs = bool(warned)
        self.warnings = (*self.model.warnings, *(each.word for each in warned))

    def _take(self, hop: Floats) -> bool:
        self._compare(hop)
        filtered = self._filtered(hop)
        if filtered is None:
            return False
        if self._front.age == 1:
            self._decoder.restart()
        self._window.feed(filtered)
        self._gate.feed(filtered)
        self._decoder.feed(filtered)
        return True

    def _drop(self, names: Sequence[str]) -> None:
        most = self.settings.tolerate_bad
        self._dropped = columns_to_drop(self.model, names, most)
        self._watch = ChannelWatch(self.model, most, self._dropped) if most else None
        self._match = CapWatch(self.model, names)
        self._fill(self._dropped)

    def _named(self, marked: Bools) -> list[str]:
        return [self.model.channels[index] for index in np.flatnonzero(marked)]

    def _fill(self, columns: list[int]) -> None:
        self._filler = Filler(self.model, columns) if columns else None
        self.filled = tuple(self.model.channels[column] for column in columns)
        self._take_findings()

    def _drop_advice(self, culprits: Sequence[str]) -> str:
        """How to go on without the channels at fault, if they are few enough."""
        names = list(dict.fromkeys([*self.filled, *culprits]))
        if not len(self.filled) < len(names) <= min(most_filled(self.model), _MOST_ADVISED):
            return ""
        first = "calibrate again and " * (self.model.band_covariances is None)
        return (
            f"; to go on without, {first}use --drop-channels {','.join(names)} "
            f"or --tolerate-bad {len(names)}"
        )

    def _gain_advice(self) -> str:
        ratios = self._gate.amplitudes_uv() / self.model.amplitude_uv[: len(self.model.eeg)]
        if ratios.min() < _ALL_TOO_LARGE:
            return ""
        if np.median(self._causes.roughness(self._window)) < _SMOOTH:  # slow waves, and no gain
            return ""
        return (
            f"; every channel is about {np.median(ratios):.0f} times its usual size, so check the "
            "reference electrode and the amplifier's gain"
        )

    def _decide(self, learn_s: float) -> bool:
        """False if the window must be filled anew, as the decoder's filters may be spoilt."""
        self._failure = None
        try:
            scores: list[float] = self._decoder.scores(self._window, learn_s).tolist()
        except DecoderError as error:
            self._failure = error.reason, str(error)
            return True
        except np.linalg.LinAlgError:
            return False
        if not math.isfinite(sum(scores)):
            return False
        self._probabilities = self._softmax(scores)
        self._label = self.model.classes[scores.index(max(scores))]
        return True

    def _softmax(self, scores: list[float]) -> list[float]:
        top, sharpness = max(scores), self.model.sharpness
        weights = [math.exp(sharpness * (score - top)) for score in scores]
        total = sum(weights)
        return [weight / total for weight in weights]


def blank_model(
    eeg: tuple[str, ...], eog: tuple[str, ...], rate_hz: float, source_channels: tuple[str, ...]
) -> Model:
    """For a sitting's start: it has no decoder, and only says what signal an `Engine` takes."""
    width = len(eeg + eog)
    return Model(
        decoder="",
        classes=(),
        eeg=eeg,
        eog=eog,
        rate_hz=rate_hz,
        eog_mode="fixed" if eog else "off",
        front_filter=np.empty((0, 6)),
        correction=np.eye(width, len(eeg)),
        amplitude_uv=np.full(width, _USUAL_UV),
        flat_uv=np.zeros(width),
        artifact_uv=np.zeros((2, len(eeg))),
        parameters={},
        sharpness=0.0,
        commands=CommandSettings(1.0, 1.0),
        above_chance=False,
        source_channels=source_channels,
    )


class Untrained(Pipeline):
    """The pipeline of a `blank_model`: its frames say why there is no decision."""

    def __init__(self, model: Model, settings: EngineSettings, run: Runner = aside) -> None:
        self.settings, self.threshold, self.warnings = settings, None, ()
        self.model, self.model_id, self.gives_commands, self.filled = model, None, False, ()
        self.rule = rule_for({}, replace(model.layout, classes=(REST,)), model.commands, False)
        self._cap = CapCheck.of(model)

    def restart(self) -> None:
        self._cap.restart()

    def prepare(self) -> None:
        self._cap.prepare()

    def rehearse(self, hop: Floats) -> Decision:
        return Decision("warming_up")

    def step(self, hop: Floats) -> Decision:
        if fault := self._cap.feed(hop):
            return Decision("bad_signal", fault, FAULTS[fault])
        if self._cap.lifeless:  # a few dead electrodes do no harm, as the first fit leaves them out
            return Decision("bad_signal", "flat", "the whole cap is flat; check that it is on")
        return Decision("warming_up", "no_model", NO_MODEL)
