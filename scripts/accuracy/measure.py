"""One decoder on one person. Ours go through `calibrate` and the live engine."""

import math
import time
from dataclasses import replace

import numpy as np
from accuracy import baselines
from accuracy.cohorts import Person
from sklearn.model_selection import StratifiedKFold

from online_bci import calibrate, evaluate
from online_bci.calibration.cross_validation import out_of_fold_scores
from online_bci.calibration.preparation import prepare
from online_bci.calibration.scores import kappa, score_trials
from online_bci.calibration.sources import no_progress
from online_bci.decoders.protocol import DecoderSettings
from online_bci.decoders.registry import method_named
from online_bci.decoders.training import SCORED_ENDS_S

Z_95 = 1.96
_FOLDS = 10
_THROUGH_THE_ENGINE = ":engine"


def parse_decoder(spec: str) -> tuple[str, dict[str, str]]:
    """`fbcsp` or `fbcsp:multiclass=pw,selector=mirsr`."""
    name, _, options = spec.partition(":")
    return name, dict(option.partition("=")[::2] for option in options.split(",") if option)


def is_rival(spec: str) -> bool:
    """`pyriemann` runs in a plain script, and `pyriemann:engine` as a user's own estimator."""
    return spec.removesuffix(_THROUGH_THE_ENGINE) in baselines.BASELINES


def _decoder_arguments(spec: str) -> dict:
    name, options = parse_decoder(spec)
    if is_rival(spec):
        rival = baselines.BASELINES[name]
        return {"decoder": rival.make(), "band": rival.band_hz, "stride": 1}
    return {"decoder": name, **options}


def on_later_runs(spec: str, person: Person, budget: float = 1.0, **engine_options) -> dict:
    calibration, test = person.read(person.calibration), person.read(person.test)
    if spec in baselines.BASELINES:
        labels, decided = baselines.decide(spec, calibration, test, person.channels, SCORED_ENDS_S)
        kappas = [kappa(labels, decisions) for decisions in decided]
        return _with_margin(float(np.mean(kappas)), len(labels), len(set(labels)))

    decoder = _decoder_arguments(spec)
    started = time.process_time()
    model = calibrate(calibration, channels=person.channels, false_per_minute=budget, **decoder)
    calibrated = time.process_time()
    scores = evaluate(model, test, **engine_options)
    decoding_s = time.process_time() - calibrated
    course, frames = scores["kappa_over_time"], scores["frames"]
    kappas = np.interp(SCORED_ENDS_S, course["time_s"], course["kappa"])
    past_warm_up = sum(frames.values()) - frames.get("warming_up", 0)
    resting = (
        evaluate(model, path, idle=True, **engine_options)["commands"]["held_share"]
        for path in person.rest
    )
    return {
        **dict(zip(("held_eyes_open", "held_eyes_closed"), resting, strict=False)),
        "confounded": bool(model.scores["confounds"]),
        **_with_margin(float(kappas.mean()), scores["n_trials"], len(model.classes)),
        **scores["commands"],
        "max_kappa": scores["max_kappa"],
        "cv_kappa": model.scores["cv_kappa"],
        "gives_commands": scores["gives_commands"],
        "overconfidence": scores["overconfidence"],
        "not_ok": 1 - frames.get("ok", 0) / past_warm_up,
        "calibration_s": calibrated - started,
        "hop_ms": 1e3 * decoding_s / sum(frames.values()),
    }


def _with_margin(value: float, n_trials: int, n_classes: int) -> dict:
    """Half a 95 % interval (Agresti and Coull), taking a trial's windows as one observation."""
    chance, padded = 1 / n_classes, n_trials + Z_95**2
    accuracy = (max(chance + value * (1 - chance), 0) * n_trials + Z_95**2 / 2) / padded
    margin = Z_95 * math.sqrt(accuracy * (1 - accuracy) / padded) / (1 - chance)
    return {"kappa": value, "margin": margin}


def ten_fold(spec: str, person: Person, repeats: int) -> dict:
    """The paper's protocol: maximum kappa over shuffled folds of the calibration trials.

    Shuffled folds flatter a decoder, so this is for comparing with the paper only.
    """
    name, options = parse_decoder(spec)
    prepared = prepare(person.read(person.calibration), channels=person.channels)
    labels, kappas = prepared.training.labels, []
    for repeat in range(repeats):
        folds = np.empty_like(labels)
        splits = StratifiedKFold(
            min(_FOLDS, min(np.bincount(labels))), shuffle=True, random_state=repeat
        )
        for fold, (_, held) in enumerate(splits.split(labels, labels)):
            folds[held] = fold
        scores = out_of_fold_scores(
            method_named(name),
            DecoderSettings(**options),
            replace(prepared.training, folds=folds),
            prepared.eog_fitter.correction,
            no_progress,
        )
        kappas.append(score_trials(prepared.trials, scores)["max_kappa"])
    return {"max_kappa": float(np.mean(kappas)), "deviation": float(np.std(kappas))}


def with_best_sessions(spec: str, person: Person, repeats: int) -> Person:
    """The paper's search: keep the last session, and try the others in and out."""
    *optional, last = person.sessions
    choices = [
        replace(person, calibration=(*(p for i, p in enumerate(optional) if mask >> i & 1), last))
        for mask in reversed(range(2 ** len(optional)))
    ]
    return max(choices, key=lambda choice: ten_fold(spec, choice, repeats)["max_kappa"])
