"""From labelled recordings to a model, with scores from trials that it was not fitted on."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, get_args, get_type_hints

import numpy as np

from online_bci.arrays import Floats
from online_bci.calibration.budget import fit_control
from online_bci.calibration.confounds import confound_scores
from online_bci.calibration.cross_validation import (
    fit_and_validate,
    fit_sharpness,
    probabilities_of,
)
from online_bci.calibration.days import calibration_history, day_of
from online_bci.calibration.factory import estimator_for
from online_bci.calibration.fingerprints import source_entry, with_trials
from online_bci.calibration.lone_classes import files_of_lone_classes
from online_bci.calibration.memory import Memory, packed
from online_bci.calibration.own_estimator import (
    EstimatorMethod,
    Fitted,
    check_band_fits,
    checked_options,
    in_words,
)
from online_bci.calibration.preparation import Prepared, model_rate_hz, prepare
from online_bci.calibration.provenance import versions, with_settings
from online_bci.calibration.scores import score_trials, scored_windows
from online_bci.calibration.sources import (
    Events,
    Labels,
    Progress,
    Source,
    no_progress,
    recordings_of,
    signal_hash,
)
from online_bci.calibration.trials import with_chosen_classes
from online_bci.calibration.verdict import verdict_on
from online_bci.decoders.estimator import Estimator
from online_bci.decoders.protocol import DecoderSettings, Method, Parameters
from online_bci.decoders.registry import DECODERS, DEFAULT_DECODER, ESTIMATOR, method_named
from online_bci.engine.commands import USUAL_BUDGET, check_budget
from online_bci.engine.model import EogMode, Model
from online_bci.errors import UserError
from online_bci.recordings.people import people_in, warn_of_pooling
from online_bci.recordings.recording import Recording

LEARNING_DECODER = "auto"  # of a sitting that has no model to start from, or a slow one


def assemble(
    prepared: Prepared,
    decoder: str,
    method: Method,
    settings: DecoderSettings,
    budget: float,
    recordings: Sequence[Recording] = (),
    tell: Progress = no_progress,
) -> Model:
    """Fit and cross-validate the decoder, and build the model around it.

    `budget` is in false commands a minute. With `recordings`, the check for muscle artifacts also
    covers the frequencies that the tape's low-pass has removed.
    """
    parameters, raw_scores = fit_and_validate(
        method,
        settings,
        prepared.training,
        prepared.eog_fitter.correction,
        lambda step, done: tell(step, 0.15 + 0.65 * done),
    )
    if isinstance(method, EstimatorMethod):
        parameters["quick"] = np.array(method.quick)
    tell("Telling intent from doing nothing", 0.8)
    return model_around(parameters, raw_scores, prepared, decoder, settings, budget, recordings)


def model_around(
    parameters: Parameters,
    raw_scores: Floats,
    prepared: Prepared,
    decoder: str,
    settings: DecoderSettings,
    budget: float,
    recordings: Sequence[Recording] = (),
    memory: Memory | None = None,
) -> Model:
    """The rest of a model, for a fitted decoder and held-out scores (hops × classes).

    It keeps `memory`, by default the prepared one.
    """
    training, trials = prepared.training, prepared.trials
    layout, n_folds = training.layout, len(np.unique(training.folds))
    training.tape.cache.clear()
    windows, owners = scored_windows(trials, raw_scores)
    sharpness = fit_sharpness(windows, trials.labels[owners], len(trials), n_folds)
    probabilities = probabilities_of(raw_scores, sharpness)

    control = fit_control(prepared, probabilities, budget)
    scores = score_trials(trials, probabilities)
    scores = {
        "decoder": decoder,
        "classes": list(layout.classes),
        "cv_kappa": scores["kappa"],
        **scores,
        "n_folds": n_folds,
        **control.scores,
        **confound_scores(prepared, probabilities, recordings),
        "eog": prepared.eog_mode,
        "eog_from_eye_block": prepared.eog_mode == "fixed" and prepared.eog_fitter.uses_eye_block,
        "simulated": prepared.simulated,
        **versions(),
    }
    if decoder == ESTIMATOR:
        scores["too_slow"] = bool(parameters.get("too_slow"))
    if recordings:  # and not a sitting's segments
        scores["n_people"] = max(len(people_in(recordings)), 1)
        scores["files_of_lone_classes"] = files_of_lone_classes(trials)
    used = {
        "decoder": decoder,
        "classes": layout.classes,
        "channels": layout.eeg,
        "eog": prepared.eog_mode,
        "eog_channels": prepared.eog or None,
        "false_per_minute": budget,
        # A repeat must not choose its stride anew, by the speed of another machine.
        "band": parameters["band_hz"] if decoder == ESTIMATOR else None,
        "stride": parameters["stride"] if decoder == ESTIMATOR else None,
        **{k: v if k in _options_of(decoder) else None for k, v in asdict(settings).items()},
    }
    scores = with_settings(scores, "calibrate", used)
    memory = replace(memory or prepared.memory, held_out=raw_scores)
    estimator = parameters.estimator if isinstance(parameters, Fitted) else None
    return Model(
        decoder=decoder,
        classes=layout.classes,
        eeg=layout.eeg,
        eog=prepared.eog,
        rate_hz=layout.rate_hz,
        eog_mode=prepared.eog_mode,
        front_filter=prepared.front_filter,
        correction=layout.correction,
        amplitude_uv=prepared.amplitude_uv,
        flat_uv=prepared.flat_uv,
        artifact_uv=prepared.artifact_uv,
        band_covariances=prepared.band_covariances,
        parameters=dict(parameters),
        estimator=estimator,
        sharpness=sharpness,
        commands=control.settings,
        intent=control.intent,
        above_chance=scores["above_chance"],
        source_channels=prepared.source_channels,
        settings={name: asdict(settings)[name] for name in _options_of(decoder)},
        scores=scores | verdict_on(scores),
        memory=packed(memory, layout.classes),
        history=calibration_history(
            recordings, prepared, probabilities, control.spans, control.results
        ),
        date=max(map(day_of, recordings), default=None),
    )


def calibrate(
    sources: Source | Sequence[Source],
    *,
    decoder: str | Estimator = DEFAULT_DECODER,
    band: Sequence[float] | None = None,
    stride: int | None = None,
    events: Events = None,
    labels: Labels = None,
    eog: EogMode = "fixed",
    channels: Sequence[str] | None = None,
    eog_channels: Sequence[str] | None = None,
    progress: Progress | None = None,
    false_per_minute: float = USUAL_BUDGET,
    person: str | None = None,
    classes: Sequence[str] | None = None,
    **options: str,
) -> Model:
    """Fit a model on labelled recordings, and score it on trials that it was not fitted on.

    Parameters
    ----------
    sources : path, mne.io.Raw or Recording, or a list of them
        The recordings of one person, or their BIDS folder. A `Recording` holds samples × channels,
        in microvolts.
    decoder : str or estimator, default "fbcsp"
        A decoder's name or "MODULE:FACTORY", as for `online-bci calibrate --decoder`. Or a
        scikit-learn estimator with `predict_proba` or `decision_function`. Clones of it are fitted
        on epochs × channels × samples, in microvolts and causally filtered.
    band : (float, float), default (8, 30)
        For an estimator: the band-pass in front of it, in Hz. Our decoders have their own bands.
    stride : int, optional
        For an estimator: the hops between two of its calls. By default its speed decides.
    events : mapping of str to str, str or path, optional
        The class of each event code, as in ``{"769": "left_hand"}``, or a file of cues.
    labels : path or list of paths, optional
        For each recording whose cues hide their class, the file that has the classes.
    eog : {"fixed", "window", "off"}, default "fixed"
        Whether the EOG regression is fitted once, on every window, or not at all.
    channels : sequence of str, optional
        The EEG channels to use. By default all that carry signal.
    eog_channels : sequence of str, optional
        The EOG channels, where the file does not mark them.
    progress : callable, optional
        Called with the name of a step, and the share of the work that is done, from 0 to 1.
    false_per_minute : float, default 1.0
        The budget of false commands in a minute of doing nothing. It sets the threshold.
    person : str, optional
        Whose recordings these are. The model keeps the name, and `serve` shows it.
    classes : sequence of str, optional
        The classes to fit on; by default all. Trials of the others are not counted as idle time.
    **options : str
        The decoder's own options, such as ``multiclass="pw"``.

    Returns
    -------
    Model
        Its `scores` are cross-validated, and are what `online-bci calibrate --json` prints.

    Raises
    ------
    UserError
        If a recording cannot be read, is given twice or has too few trials, or an option has a
        value that it cannot take; or if the estimator fails.
    TypeError
        If no decoder has one of the `options`.
    """
    if isinstance(channels, str) or isinstance(eog_channels, str):
        raise UserError("channels are given as a list of names, as in ['C3', 'C4']")
    if isinstance(classes, str):
        raise UserError("classes are given as a list of names, as in ['left_hand', 'feet']")
    tell = progress or no_progress
    estimator = estimator_for(decoder)
    band_hz, stride = checked_options(estimator, band, stride)
    name = decoder if estimator is None else ESTIMATOR
    method = (
        method_named(name) if estimator is None else EstimatorMethod(estimator, band_hz, stride)
    )
    settings = _checked(name, eog, options)
    check_budget(false_per_minute)
    recordings = recordings_of(
        sources, events, labels, eog_channels, needed_channels=channels or ()
    )
    _refuse_repeats(recordings)
    warn_of_pooling(recordings)
    if classes is not None:
        recordings = with_chosen_classes(recordings, classes)
    if estimator is not None:
        check_band_fits(band_hz, model_rate_hz(recordings))

    tell("Filtering", 0.05)
    prepared = prepare(recordings, channels, eog)
    model = assemble(prepared, name, method, settings, false_per_minute, recordings, tell)
    codes = {code: name for recording in recordings for code, name in recording.events}
    given = {
        "decoder": decoder if isinstance(decoder, str) else ESTIMATOR,
        "classes": classes,
        "channels": channels,
        "eog": eog,
        "eog_channels": eog_channels,
        "events": events or codes or None,
        "labels": labels,
    }
    return replace(
        model,
        scores=with_settings(model.scores, "calibrate", given),
        settings=model.settings if estimator is None else {"pipeline": in_words(estimator)},
        sources=tuple(with_trials(source_entry(each), each, model.eeg) for each in recordings),
        events=codes,
        person=(person or "").strip() or None,
    )


def _refuse_repeats(recordings: Sequence[Recording]) -> None:
    seen: dict[str, Recording] = {}
    for recording in recordings if len(recordings) > 1 else ():
        digest = signal_hash(recording)
        if digest in seen:
            raise UserError(
                f"{recording.name}: holds the same signal as {seen[digest].name}, which would "
                "put the scored trials among the fitted ones; give each recording once"
            )
        seen[digest] = recording


def _options_of(decoder: str) -> tuple[str, ...]:
    return () if decoder == ESTIMATOR else DECODERS[decoder].options


def _checked(decoder: str, eog: str, options: dict[str, Any]) -> DecoderSettings:
    allowed = get_type_hints(DecoderSettings) | {"eog": EogMode}
    for name, value in (options | {"eog": eog}).items():
        if name not in allowed:
            raise TypeError(f"calibrate() got an unexpected keyword argument {name!r}")
        if value not in get_args(allowed[name]):
            raise UserError(f"{name} cannot be {value!r}; use {', '.join(get_args(allowed[name]))}")
    for name, value in options.items():
        if name not in _options_of(decoder) and value != getattr(DecoderSettings, name):
            users = [each for each, entry in DECODERS.items() if name in entry.options]
            raise UserError(f"--{name} is not an option of {decoder}, only of {', '.join(users)}")
    return DecoderSettings(**options)
