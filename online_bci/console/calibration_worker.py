"""The console's calibration process."""

import logging
from pathlib import Path
from typing import Any

from online_bci.calibration.calibrate import calibrate
from online_bci.console.curve import curve_of
from online_bci.console.worker import tell, work
from online_bci.engine.model_file import save_model
from online_bci.errors import UserError
from online_bci.files import check_output
from online_bci.recordings.inputs import recordings_of

log = logging.getLogger("online_bci")


def _fit(task: dict[str, Any]) -> None:
    path = Path(task["model"])
    check_output(path, (".bci",), ())
    tell(step="Reading", done=0.02)
    recordings = recordings_of(task["recordings"], task["events"])
    model = calibrate(
        recordings,
        decoder=task["decoder"],
        false_per_minute=task["false_per_minute"],
        progress=lambda step, done: tell(step=step, done=0.9 * done),
    )
    save_model(model, path)
    result = {
        "model": task["model"],
        "scores": model.scores,
        "learned": model.describe(),
        "curve": curve_of(model, model.commands),
    }
    tell(result=result, step="Drawing the report", done=0.9)
    from online_bci.report.page import write_report  # slow, so after the result is sent

    report = path.with_suffix(".html")
    try:
        write_report(report, model, recordings, model.scores)
        tell(report=report.as_posix())
    except UserError as error:  # the model is saved, and is what matters
        log.warning("%s", error)


if __name__ == "__main__":
    work(_fit)
