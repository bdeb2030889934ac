"""A recalibration on a terminal: running it, and saying why, if it saves nothing."""

import logging
import time
from dataclasses import replace
from pathlib import Path

from online_bci.cli.output import progress_bar
from online_bci.cli.record import quoted
from online_bci.cli.sitting_options import LiveOptions, RecalibrationOptions
from online_bci.cli.sittings import Job, frames_of, read_files, run_live, tell_nothing_new
from online_bci.engine.filling import columns_to_drop
from online_bci.engine.model import Model
from online_bci.errors import UserError
from online_bci.files import discard
from online_bci.processes import stop_requests
from online_bci.recordings.cues.warnings import OnlyRestError
from online_bci.training.live_source import LiveSource
from online_bci.training.recalibration import Unusable, recalibration_settings
from online_bci.training.recorded_source import RecordedSource
from online_bci.training.sitting import Sitting

log = logging.getLogger(__name__)

_PATIENCE_S = 3.0  # a jolt of the cable passes in this time, and a fault does not


class Recalibration:
    """Of `job.start`, which was read from `path`. Unless a model is saved, UserError says why."""

    def __init__(
        self, job: Job, path: Path, options: RecalibrationOptions, *, accept_mirrored: bool
    ) -> None:
        assert job.start
        columns_to_drop(job.start, (), job.decoding.tolerate_bad)
        self._job, self._start, self._path = job, job.start, path
        settings = replace(
            job.settings,
            protocol=options.pace(),
            extra_trials=options.extra_trials,
            accept_mirrored=accept_mirrored,
        )
        self._settings = recalibration_settings(
            job.start,
            settings,
            rest_s=options.idle,
            trials=options.trials,
            budget=job.decoding.false_per_minute,
        )

    def from_files(self, files: list[Path]) -> Model | None:
        """None if the model holds all of them already."""
        job = self._job
        with progress_bar() as progress:
            try:
                recordings = read_files(job, files)
            except OnlyRestError:
                recordings = read_files(job, files, require_cues=False)
            source = RecordedSource(recordings, self._settings, self._start, job.output)
            if source.nothing_new:
                tell_nothing_new(job, in_place=job.output.path.resolve() == self._path.resolve())
                return None
            with stop_requests(once=True) as stop:
                for _ in frames_of(source, recordings, progress):
                    if stop.is_set():
                        log.warning("Stopped before the end of the recordings")
                        break
                progress("Fitting", 0.99)
                source.sitting.close()
        return self._saved(source.sitting, source.sitting.failure, "add --accept-mirrored")

    def live(self, options: LiveOptions) -> Model:
        refused: list[LiveSource] = []

        def check(source: LiveSource) -> None:
            deadline = time.monotonic() + _PATIENCE_S
            while (unusable := source.state.unusable) and time.monotonic() < deadline:
                time.sleep(0.05)
            if unusable:
                refused.append(source)
                raise UserError(f"today's signal cannot be used: {self._way_on(unusable)}")

        try:
            source = run_live(self._job, options, self._settings, check)
        finally:  # a few seconds with no cue are of no use, and would block --record next time
            for path in refused[0].paths if refused else ():
                discard(path)
        if source.paths:
            log.info("The recording is in %s", " and ".join(map(str, source.paths)))
        elif not source.failure:
            raise UserError(f"the amplifier sent no samples; start it streaming. {self._unchanged}")
        output = self._job.output.path
        again = f"online-bci recalibrate {quoted([self._path])} --from {quoted(source.paths)}"
        again += f" -o {quoted([output])}" * (output != self._path)
        return self._saved(source.sitting, source.failure, f"run: {again} --accept-mirrored")

    @property
    def _unchanged(self) -> str:
        return f"Nothing was learned, and {self._path} is as it was."

    def _saved(self, sitting: Sitting, failure: str | None, to_accept: str) -> Model:
        if sitting.mirrored:
            raise UserError(
                f"{sitting.mirrored} {self._unchanged} Put the cap right and recalibrate again; "
                f"or, to learn from these trials as they are, {to_accept}"
            )
        if sitting.saved:
            log.info("Saved %s", self._job.output.path)
        if failure:
            raise UserError(failure if sitting.fitted else f"{failure}. {self._unchanged}")
        if not sitting.fitted:
            why = sitting.trouble or "it was stopped too early"
            if sitting.unusable:
                why = f"most of the signal was bad: {self._way_on(sitting.unusable)}"
            raise UserError(f"{why}. {self._unchanged}")
        if sitting.unusable:
            log.warning("most of the signal was bad: %s", self._way_on(sitting.unusable))
        return sitting.fitted

    def _way_on(self, unusable: Unusable) -> str:
        way = f"{unusable.detail.rstrip('.')}. Mend that and recalibrate again"
        if unusable.fillable(self._start):
            n_faulty = len(unusable.faulty)
            way += f"; or do without for today, with --tolerate-bad {n_faulty} here and for 'serve'"
        return way
