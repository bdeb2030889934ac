"""Samples in, frames out. Every way of decoding runs this."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from online_bci.arrays import Floats
from online_bci.decoders.estimator import Runner, aside
from online_bci.dsp.filters import HOP
from online_bci.engine.commands import CommandSettings
from online_bci.engine.model import Model
from online_bci.engine.pipeline import Decision, EngineSettings, Pipeline, Untrained
from online_bci.errors import UserError
from online_bci.frame import FRAME_VERSION, Frame

_KEPT_WINDOWS = 3  # of raw signal: enough for a new model's filters to settle


class Engine:
    """Decodes a signal causally: how it is cut into chunks changes nothing.

    It has no clock. If samples stop coming, it is for the caller to stop acting on a command.

    Parameters
    ----------
    model : Model
    source : str
        The stream's name, for the frames.
    replayed : bool
        Marks the frames as not from a person, so that controllers ignore them.
    adapt, commands, force_commands, drop_channels, tolerate_bad
        Single fields of `EngineSettings`. Each that is not at its default goes over `settings`.
    settings : EngineSettings, optional
    """

    def __init__(
        self,
        model: Model,
        *,
        source: str = "",
        replayed: bool = False,
        adapt: bool = True,
        commands: CommandSettings | None = None,
        force_commands: bool = False,
        drop_channels: Sequence[str] = (),
        tolerate_bad: int = 0,
        settings: EngineSettings | None = None,
    ) -> None:
        settings = (settings or EngineSettings()).with_keywords(
            adapt=adapt,
            commands=commands,
            force_commands=force_commands,
            drop_channels=drop_channels,
            tolerate_bad=tolerate_bad,
        )
        self.run_estimator: Runner = aside  # the daemon sets one that has a clock
        self._pipeline = (Pipeline if model.decoder else Untrained)(model, settings, self._run)
        self._run_id, self._seq = os.urandom(4).hex(), 0
        self.open_stream(source, replayed)

    @property
    def model(self) -> Model:
        """The model in use."""
        return self._pipeline.model

    @property
    def settings(self) -> EngineSettings:
        """The settings in force."""
        return self._pipeline.settings

    @property
    def gives_commands(self) -> bool:
        """Whether the model is above chance, or commands are forced."""
        return self._pipeline.gives_commands

    @np.errstate(all="ignore")
    def use_model(
        self,
        model: Model,
        *,
        new_run: bool = True,
        settings: EngineSettings | None = None,
        **options: Any,
    ) -> None:
        """Go on with another model. A command under way ends.

        If the model has the same channels and rate there is no new warm-up; if not, `sample` counts
        from zero again.

        Parameters
        ----------
        model : Model
        new_run : bool
            Whether frames get a new `run_id`.
        settings : EngineSettings, optional
            By default the present ones go on, but `force_commands` never passes to another model.
            Of `commands`, what was changed from the old model's own is changed in the new one's;
            `commands=None` takes all from the new model. A dropped channel that the new model does
            not use is forgotten.
        **options
            Single fields of `settings`.
        """
        old = self._pipeline
        settings = settings or old.settings.carried(old.model, model)
        new = Pipeline(model, replace(settings, **options), self._run)
        same_signal = (model.channels, model.rate_hz) == (old.model.channels, old.model.rate_hz)
        if same_signal:
            new.warm_up(list(self._recent))
        self._pipeline = new
        if not same_signal:
            self.open_stream(self._source, self._replayed)
        if new_run:
            self._run_id, self._seq = os.urandom(4).hex(), 0
        else:
            new.rule.commander.command_id = old.rule.commander.command_id

    def adjust(
        self, *, commands: CommandSettings | None = None, drop_channels: Sequence[str] | None = None
    ) -> None:
        """Change these settings, and keep the model's adaptation. A command under way ends.

        Parameters
        ----------
        commands : CommandSettings, optional
        drop_channels : sequence of str, optional
            All the channels to fill in from now on. A change of them fills the window anew.
        """
        now = self.settings
        self._pipeline.adjust(
            commands or now.commands or self.model.commands,
            now.drop_channels if drop_channels is None else drop_channels,
        )

    def open_stream(self, source: str, replayed: bool) -> None:
        """Start on another stream: `sample` counts from zero again, and `seq` goes on.

        Parameters
        ----------
        source : str
            The stream's name, for the frames.
        replayed : bool
            Whether its signal is not from a person.
        """
        layout = self.model.layout
        self._source, self._replayed = source, replayed
        self._sample = self._waiting = 0
        self._partial = np.empty((HOP, layout.n_channels))
        self._recent: deque[Floats] = deque(maxlen=_KEPT_WINDOWS * layout.window_hops)
        self.restart()

    def restart(self) -> None:
        """Samples were lost: end any command and fill the window anew."""
        self._pipeline.restart()
        self._recent.clear()
        self._torn = self._waiting > 0

    def idle(
        self,
        status: Literal["no_signal", "stopped"],
        time: float,
        detail: str | None = None,
        reason: str | None = None,
    ) -> Frame:
        """A frame for when no samples come. It clears the evidence, but not the window.

        Parameters
        ----------
        status : {"no_signal", "stopped"}
        time : float
            The frame's time, in seconds.
        detail : str, optional
            The cause, for people.
        reason : str, optional
            A fixed word for `detail`; by default the status. Without `detail` there is none.

        Returns
        -------
        Frame
        """
        self._seq += 1
        reason = None if detail is None else reason or status
        return self._frame(self._pipeline.undecided(status, reason, detail), time)

    @np.errstate(all="ignore")  # NaN and overflow are expected, and are caught by value
    def push(self, samples: ArrayLike, newest_time: float | None = None) -> list[Frame]:
        """Decode the next samples.

        Parameters
        ----------
        samples : array-like, shape (n_samples, n_channels)
            Any number, in microvolts at `model.rate_hz`, in the order of `model.channels`.
        newest_time : float, optional
            The last sample's time in seconds, from which frames are timed back. By default they
            are timed from the start of the signal.

        Returns
        -------
        list of Frame
            One for every tenth sample of the stream. The samples left over wait for the next call.
        """
        chunk = np.ascontiguousarray(samples, dtype=np.float64)
        if chunk.ndim != 2 or chunk.shape[1] != self._partial.shape[1]:
            raise UserError(
                f"samples have the shape {chunk.shape}; the model takes samples × "
                f"{self._partial.shape[1]} channels, in the order of model.channels"
            )
        frames = []
        rate_hz, taken, total = self._pipeline.model.rate_hz, 0, len(chunk)
        while total - taken >= HOP - self._waiting:
            needed = HOP - self._waiting
            hop = chunk[taken : taken + needed]
            if self._waiting:
                self._partial[self._waiting :] = hop
                hop, self._waiting = self._partial, 0
            taken += needed
            self._sample += needed
            self._seq += 1
            if newest_time is None:
                time = self._sample / rate_hz
            else:
                time = newest_time - (total - taken) / rate_hz
            frames.append(self._frame(self._step(hop), time))
        if left := total - taken:
            self._partial[self._waiting : self._waiting + left] = chunk[taken:]
            self._waiting += left
            self._sample += left
        return frames

    @np.errstate(all="ignore")
    def prepare(self) -> None:
        """Do now, while no samples wait, what the next `push` would have to do first.

        This only shortens that call. Frames are the same whether or not it is used.
        """
        self._pipeline.prepare()

    @np.errstate(all="ignore")
    def rehearse(self) -> Frame:
        """Repeat the last hop's arithmetic, to bring its code and data into the CPU's caches.

        This only shortens a `push` that follows at once. The frame is not one to publish.
        """
        decision = Decision("warming_up")
        if self._recent:
            decision = self._pipeline.rehearse(self._recent[-1].copy())
        return self._frame(decision, self._sample / self.model.rate_hz)

    def _run(self, call: Callable[[], Floats]) -> Floats:
        return self.run_estimator(call)

    def _step(self, hop: Floats) -> Decision:
        if self._torn:  # this hop has samples from both sides of a hole
            self._torn = False
            return self._pipeline.undecided("warming_up")
        self._recent.append(hop.copy())
        return self._pipeline.step(hop)

    def _frame(self, decision: Decision, time: float) -> Frame:
        status, reason, detail, faulty, probabilities, label, command, evidence = decision
        pipeline = self._pipeline
        return Frame(
            FRAME_VERSION,
            self._run_id,
            self._seq,
            self._source,
            self._replayed,
            self._sample,
            time,
            status,
            detail,
            probabilities,
            label,
            command,
            pipeline.rule.commander.command_id,
            evidence,
            pipeline.model_id,
            pipeline.filled,
            reason,
            faulty,
            pipeline.threshold,
            pipeline.warnings,
        )
