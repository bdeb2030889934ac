"""The console's calibration process: a job as its argument, and news as lines of JSON."""

import json
import logging
import os
import sys
import threading
from pathlib import Path
from typing import Any

from online_bci.calibration.calibrate import calibrate
from online_bci.engine.model_file import save_model
from online_bci.errors import UserError
from online_bci.files import check_output
from online_bci.live.stopping import stop_requests
from online_bci.recordings.inputs import recordings_of

log = logging.getLogger("online_bci")


def _tell(**news: Any) -> None:
    print(json.dumps(news, allow_nan=False), flush=True)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell(warning=record.getMessage())


def _fit(job: dict[str, Any]) -> None:
    path = Path(job["model"])
    check_output(path, (".bci",), ())
    _tell(step="Reading", done=0.02)
    recordings = recordings_of(job["recordings"], job["events"])
    model = calibrate(
        recordings,
        decoder=job["decoder"],
        progress=lambda step, done: _tell(step=step, done=0.9 * done),
    )
    save_model(model, path)
    result = {"model": job["model"], "scores": model.scores, "learned": model.describe()}
    _tell(result=result, step="Drawing the report", done=0.9)
    from online_bci.report.page import write_report  # the verdict need not wait for it

    report = path.with_suffix(".html")
    try:
        write_report(report, model, recordings, model.scores)
        _tell(report=report.as_posix())
    except UserError as error:  # the model is saved, and is what matters
        log.warning("%s", error)


def _work(job: dict[str, Any]) -> None:
    try:
        _fit(job)
    except UserError as error:
        _tell(error=str(error))


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(5)  # a decoder may be running
    log.addHandler(_Warnings(logging.WARNING))
    with stop_requests(stdin_too=True) as stop:
        worker = threading.Thread(target=_work, args=(json.loads(sys.argv[1]),), daemon=True)
        worker.start()
        while worker.is_alive() and not stop.is_set():
            worker.join(0.05)
        os._exit(0)  # a fit cannot be asked to stop, and no file is ever left half written


if __name__ == "__main__":
    main()
