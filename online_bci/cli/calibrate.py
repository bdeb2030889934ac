"""`online-bci calibrate`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from online_bci.calibration.factory import estimator_for
from online_bci.calibration.provenance import with_settings
from online_bci.cli.options import (
    REPORT_SUFFIXES,
    Files,
    Json,
    ReadingOptions,
    Report,
    name_list,
    with_groups,
)
from online_bci.cli.output import print_json, progress_bar
from online_bci.cli.settings import with_settings_file
from online_bci.cli.summaries import print_model
from online_bci.decoders.protocol import Classifier, Ica, Multiclass, Network, Selector
from online_bci.decoders.registry import DECODERS, DEFAULT_DECODER
from online_bci.engine.commands import USUAL_BUDGET, check_budget
from online_bci.engine.model import EogMode, Model
from online_bci.engine.model_output import ModelOutput
from online_bci.engine.stored_estimator import check_storable
from online_bci.errors import UserError
from online_bci.files import check_output

log = logging.getLogger(__name__)

_DECODER_PANEL = "Options of single decoders"


@with_settings_file
@with_groups
def calibrate(
    files: Files,
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.bci", help="Where to save the model.")
    ],
    decoder: Annotated[
        str,
        Option(
            metavar="NAME",
            help=f"One of {', '.join(DECODERS)}; or MODULE:FACTORY or FILE.py:FACTORY, a function "
            "that returns your own scikit-learn estimator.",
        ),
    ] = DEFAULT_DECODER,
    false_per_minute: Annotated[
        float, Option(metavar="X", help="The budget of false commands while doing nothing.")
    ] = USUAL_BUDGET,
    classes: Annotated[str | None, Option(metavar="A,B", help="Fit on only these classes.")] = None,
    channels: Annotated[
        str | None, Option(metavar="C3,Cz,...", help="Use only these EEG channels.")
    ] = None,
    eog: Annotated[
        EogMode, Option(help="Fit the EOG weights once, on every window, or not at all.")
    ] = "fixed",
    eog_channels: Annotated[
        str | None,
        Option(metavar="NAME,...", help="The EOG channels, where the file does not mark them."),
    ] = None,
    multiclass: Annotated[
        Multiclass,
        Option(
            help="fbcsp, csp: one-versus-rest, pair-wise or divide-and-conquer.",
            rich_help_panel=_DECODER_PANEL,
        ),
    ] = "ovr",
    selector: Annotated[
        Selector, Option(help="fbcsp: how features are selected.", rich_help_panel=_DECODER_PANEL)
    ] = "mibif",
    classifier: Annotated[
        Classifier,
        Option(help="csp-swlda: each pair's classifier.", rich_help_panel=_DECODER_PANEL),
    ] = "lda",
    ica: Annotated[
        Ica, Option(help="ica-cwt-cnn: how sources are separated.", rich_help_panel=_DECODER_PANEL)
    ] = "fastica",
    network: Annotated[
        Network, Option(help="ica-cwt-cnn: the network's size.", rich_help_panel=_DECODER_PANEL)
    ] = "small",
    band: Annotated[
        str | None,
        Option(
            metavar="LOW,HIGH",
            help="Your own estimator: the band-pass in front of it, in Hz; by default 8,30.",
            rich_help_panel=_DECODER_PANEL,
        ),
    ] = None,
    stride: Annotated[
        int | None,
        Option(
            metavar="HOPS",
            help="Your own estimator: how often it runs. By default its speed decides.",
            rich_help_panel=_DECODER_PANEL,
        ),
    ] = None,
    person: Annotated[
        str | None, Option(metavar="NAME", help="Whose recordings these are. The model keeps it.")
    ] = None,
    report: Report = None,
    json: Json = False,
    *,
    reading: ReadingOptions,
) -> None:
    """Fit a model on labelled recordings, and say how well it does on held-out trials."""
    _check_decoder(decoder)
    band_hz = _band_hz(band)
    check_budget(false_per_minute)
    inputs = [*files, *reading.files]
    if report:
        check_output(report, REPORT_SUFFIXES, [*inputs, output])
    with ModelOutput(output, inputs) as model_output, progress_bar() as progress:
        from online_bci.calibration.calibrate import calibrate as fit
        from online_bci.calibration.sources import recordings_of

        recordings = recordings_of(
            files,
            eog_channels=name_list(eog_channels),
            needed_channels=name_list(channels) or (),
            **reading.keywords(),
        )
        model = fit(
            recordings,
            decoder=decoder,
            band=band_hz,
            stride=stride,
            eog=eog,
            channels=name_list(channels),
            progress=progress,
            false_per_minute=false_per_minute,
            person=person,
            classes=name_list(classes),
            multiclass=multiclass,
            selector=selector,
            classifier=classifier,
            ica=ica,
            network=network,
        )
        read_with = vars(reading) | {"eog_channels": name_list(eog_channels)}
        model = replace(model, scores=with_settings(model.scores, "calibrate", read_with))
        progress("Saving", 0.9)
        model_output.save(model)
        if report:
            from online_bci.report.page import write_report

            progress("Drawing the report", 0.97)
            write_report(report, model, recordings, model.scores)
    if json:
        print_as_json(model)
    else:
        print_model(model)
    log.info("Saved %s", " and ".join(str(path) for path in (output, report) if path))


def _check_decoder(decoder: str) -> None:
    """Refuse before the long work what could not be fitted, or not saved."""
    if (estimator := estimator_for(decoder)) is not None:
        check_storable(estimator)


def _band_hz(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low_hz, high_hz = map(float, text.split(","))
    except ValueError as error:
        raise UserError("--band takes two frequencies in Hz, as in --band 8,30") from error
    return low_hz, high_hz


def print_as_json(model: Model) -> None:
    """The scores go to the output, and the verdict to the log."""
    facts = {"channels": model.channels, "rate_hz": model.rate_hz, "learned": model.describe()}
    facts["pipeline"] = model.settings.get("pipeline")
    print_json(model.scores | facts)
    log.info("%s %s", model.scores["verdict"], model.scores["advice"])
