"""A model and its scores with neither the person's EEG nor any name, to hand on."""

import logging
import re
from dataclasses import replace
from typing import Any

from online_bci.calibration.history import history_of, sittings_of, trend_of
from online_bci.calibration.provenance import settings_in
from online_bci.calibration.verdict import in_present_words
from online_bci.decoders.protocol import DecoderSettings
from online_bci.engine.model import Model
from online_bci.recordings.channels import kind_of

log = logging.getLogger(__name__)

_TEXTS_OF_A_SITTING = ("date", "kind", "classes", "cued")
# Fixed words, or names that the model has to keep anyway.
_TEXT_SETTINGS = ("classes", "band", "eog", "drop_channels", *vars(DecoderSettings()))
# An unused column keeps only its place and its kind, by which a stream without labels is read.
_UNUSED = {"eeg": "unused", "eog": "unused EOG", "other": "misc"}


def anonymous(model: Model) -> Model:
    """`model` with only what decodes, its scores and its record. It gives the same frames."""
    words = {word for word in re.findall(r"\w+", (model.person or "").casefold()) if len(word) > 2}
    for name in (*model.classes, *model.channels):
        if any(word in name.casefold() for word in words):
            log.warning(
                "The class or channel '%s' holds the person's name, and has to stay; calibrate "
                "again under another name for it",
                name,
            )
    return replace(
        model,
        person=None,
        memory={},
        sources=(),
        events={},
        scores=_without_names(model.scores),
        source_channels=tuple(
            name if name in model.channels else f"{_UNUSED[kind_of(name)]} {place}"
            for place, name in enumerate(model.source_channels, 1)
        ),
        history=tuple(map(_figures_of, history_of(model))),
    )


def _without_names(scores: dict[str, Any]) -> dict[str, Any]:
    """Free text in the settings, such as a path or an event's code, may name the person."""
    if "settings" not in scores:
        return scores
    settings = {
        command: {
            key: value
            for key, value in table.items()
            if key in _TEXT_SETTINGS or isinstance(value, int | float | None)
        }
        for command, table in settings_in(scores).items()
    }
    if "calibrate" in settings:
        settings["calibrate"]["decoder"] = scores["decoder"]
    return scores | {"settings": settings}


def _figures_of(sitting: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in sitting.items()
        if key in _TEXTS_OF_A_SITTING or isinstance(value, int | float | None)
    }


def anonymous_scores(scores: dict[str, Any]) -> dict[str, Any]:
    """An evaluation's scores, with numbers in place of its files' names."""
    files = list(dict.fromkeys(row["file"] for row in scores["runs"]))
    return _without_names(scores) | {
        key: [row | {"file": f"recording {files.index(row['file']) + 1}"} for row in scores[key]]
        for key in ("runs", "trials")
    }


def scores_to_share(model: Model) -> dict[str, Any]:
    """What `calibrate --json` printed, with the record of sittings."""
    model = anonymous(model)
    return in_present_words(model.scores) | {
        "model_id": model.id,
        "date": model.date,
        "channels": model.channels,
        "rate_hz": model.rate_hz,
        "warnings": model.warnings,
        "sittings": sittings_of(model),
        "trend": trend_of(model).direction,
    }
