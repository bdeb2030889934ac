"""`online-bci share`."""

import json
import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.calibration.sharing import anonymous, scores_to_share
from online_bci.cli.options import REPORT_SUFFIXES, ModelPath, Trust
from online_bci.engine.model_file import load_model
from online_bci.engine.model_output import ModelOutput
from online_bci.errors import UserError
from online_bci.files import atomic_write, check_output

log = logging.getLogger(__name__)


def share(
    model_path: ModelPath,
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Ending in .bci, a working model; in .json, its scores; in .html, its report.",
        ),
    ],
    trust: Trust = False,
) -> None:
    """Write a model, its scores or its report with neither the person's EEG nor any name."""
    suffix = output.suffix.lower()
    if suffix not in (".bci", ".json", *REPORT_SUFFIXES):
        raise UserError(f"{output}: does not say what to write; end it in .bci, .json or .html")
    check_output(output, (suffix,), [model_path])
    model = load_model(model_path, memory=False, trust=trust)
    if suffix == ".bci":
        with ModelOutput(output, [model_path]) as model_output:
            model_output.save(anonymous(model))
        if model.estimator is not None:
            log.warning(
                "The estimator is handed on whole, and may itself keep EEG or names, as nearest "
                "neighbours and support vectors do"
            )
    elif suffix == ".json":
        with atomic_write(output) as file:
            file.write(json.dumps(scores_to_share(model), indent=1, allow_nan=False).encode())
    else:
        from online_bci.report.page import write_report

        write_report(output, anonymous(model), (), model.scores)
    log.info(
        "Saved %s, without EEG, person or file names. It keeps the dates, and the names of the "
        "classes and channels",
        output,
    )
