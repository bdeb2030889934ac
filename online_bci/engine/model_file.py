"""The `.bci` file: a zip of `manifest.json` and numeric `.npy` arrays, which can run no code.

A user's own estimator is one more member, which can. It is opened only with their trust.

The manifest has `format`, `format_version`, and the fields of `Model` that are no arrays, which
that class describes. Of these, `eog` is its `eog_mode`, `channels` has the EEG and then the EOG,
and `eog_channels` has the EOG alone. Two fields are lists of objects:

- `sources` has each recording's name, the SHA-256 of its file and of its signal (null for a live
  sitting's), and optionally its trials' `fingerprints`.
- `history` has each sitting's `date`, `classes`, finished `trials`, those `scored` with feedback,
  their `accuracy`, `kappa` and `chance`, and whether it was `replayed`.

The arrays are those of `SIGNAL_ARRAYS`, `band_covariances`, and three groups. `decoder/*` is the
decoder's own, with SVMs, forests and networks as plain arrays too. `intent/*` is the intent
detector, where `guard` is a `novelty.GuardLimits` and `quiet` is for `intent.QuietSpell`.
`memory/*` is described in `calibration.memory`.

Format 2 lacks `person`, `date`, `intent/guard`, `intent/quiet`, `memory/sittings` and
`memory/brief`. Format 1 also lacks `events`, `history`, `band_covariances` and `memory/*`. A file
of a newer format, or over 512 MB unpacked, is refused.

A model of a user's estimator has one more member, `estimator.skops`. The manifest's `estimator`
then has that member's `sha256`, the libraries' `versions`, and `test_outputs` for a few made-up
windows (null if they do not repeat).
"""

import hashlib
import io
import json
import logging
import math
import os
import re
import threading
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, BinaryIO, get_args

import numpy as np
from numpy.typing import NDArray

from online_bci import limits
from online_bci.decoders.protocol import DecoderError, part, prefixed
from online_bci.decoders.registry import DECODERS, ESTIMATOR
from online_bci.dsp.filters import HOP
from online_bci.dsp.window import Window
from online_bci.engine import stored_estimator
from online_bci.engine.commands import USUAL_BUDGET, CommandSettings, rule_for
from online_bci.engine.estimator_outputs import N_WINDOWS, outputs_of, same_outputs
from online_bci.engine.model import COVARIANCE_EDGES_HZ, SIGNAL_ARRAYS, EogMode, Model
from online_bci.engine.stored_estimator import Unopened, unstorable
from online_bci.errors import UserError, printable
from online_bci.files import atomic_write, patiently
from online_bci.processes import Child, Message, starter, work

_MODULE = "online_bci.engine.model_file"  # in the child, `__name__` is "__main__"
log = logging.getLogger(_MODULE)

FORMAT = "online-bci model"
FORMAT_VERSION = 3
_MANIFEST, _ESTIMATOR = "manifest.json", "estimator.skops"
_DECODER, _INTENT, _MEMORY = "decoder/", "intent/", "memory/"
_SITTING = {"date", "trials", "scored", "accuracy", "kappa", "classes"}
_FINGERPRINTS = re.compile("(?:[0-9a-f]{20})*")
_MAX_MEMBERS = 20_000
_MAX_MANIFEST_BYTES = 8 * 2**20
_MAX_SECTIONS = 64
_LONGEST_OPENING_S = 300.0


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model to a `.bci` file.

    A file already at `path` stays whole until the new one is complete, and passes on its
    permissions. No copy of it is kept. A model with a user's own estimator is first opened in a
    new process, which takes some seconds.

    Parameters
    ----------
    model : Model
        As `calibrate` or `load_model` returns it.
    path : str or path-like
        The file. Missing folders are made, and a symbolic link is followed.

    Raises
    ------
    UserError
        If the file cannot be written, or the model is over the size limit, or a new process could
        not open its estimator: a lambda, say, or a class of the running script.
    """
    contents = checked_bytes(model)
    with atomic_write(Path(path)) as file:
        file.write(contents)


def checked_bytes(model: Model) -> bytes:
    """`model_bytes`, unless a new process would fail to open them, or would decode otherwise."""
    if model.decoder != ESTIMATOR:
        return model_bytes(model)
    stored_estimator.check_storable(model.estimator)
    contents = model_bytes(model)
    if read_model(io.BytesIO(contents), memory=False).estimator.outputs is None:
        log.warning(
            "The estimator gives other outputs each time for the same signal, so a change in its "
            "code will go unnoticed. Set its random_state, or turn off what is random in it"
        )
    with closing(Child(_MODULE, env=limits.ONE_BLAS_THREAD)) as child:
        deadline = threading.Timer(_LONGEST_OPENING_S, child.close, [0.0])
        deadline.start()
        try:
            child.send("model", contents=contents)
            answer = child.receive() or {"trouble": "it crashed or hung"}
        finally:
            deadline.cancel()
    if answer["trouble"]:
        raise unstorable(
            f"it fails in a new process ({answer['trouble']})",
            "keep all that it needs in its own attributes, and none in global variables",
        )
    return contents


def _try_in_this_process(messages: Iterator[Message]) -> None:
    """The other end of `checked_bytes`."""
    trouble = None
    try:
        model = read_model(io.BytesIO(next(messages)["contents"]), memory=False)
        if _decodes_otherwise(_opened(model), model.estimator):
            trouble = "it gives other outputs there"
    except UserError as error:
        trouble = str(error.__cause__ or error)[:300]
    starter().send("answer", trouble=trouble)


def model_bytes(model: Model) -> bytes:
    """The contents of `model`'s file."""
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "decoder": model.decoder,
        "classes": model.classes,
        "channels": model.channels,
        "eog_channels": model.eog,
        "source_channels": model.source_channels,
        "rate_hz": model.rate_hz,
        "eog": model.eog_mode,
        "sharpness": model.sharpness,
        "commands": asdict(model.commands),
        "above_chance": model.above_chance,
        "settings": model.settings,
        "scores": model.scores,
        "sources": model.sources,
        "events": model.events,
        "history": model.history,
        "person": model.person,
        "date": model.date,
    }
    arrays = {name: getattr(model, name) for name in SIGNAL_ARRAYS}
    if model.band_covariances is not None:
        arrays["band_covariances"] = model.band_covariances
    arrays |= prefixed(model.parameters, _DECODER) | prefixed(model.intent, _INTENT)
    arrays |= prefixed(model.memory, _MEMORY)
    packed = b""
    if model.decoder == ESTIMATOR:
        packed = stored_estimator.pack(model.estimator)
        outputs = outputs_of(model)
        manifest["estimator"] = {
            "sha256": hashlib.sha256(packed).hexdigest(),
            "versions": stored_estimator.versions_for(packed),
            "test_outputs": outputs.tolist() if same_outputs(outputs, outputs_of(model)) else None,
        }
    if len(packed) + sum(array.nbytes for array in arrays.values()) > limits.MAX_MODEL_BYTES:
        raise UserError("the model would be over the size limit; use fewer --channels")
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as pack:
        pack.writestr(_MANIFEST, json.dumps(manifest, indent=1, allow_nan=False))
        if packed:
            pack.writestr(_ESTIMATOR, packed)
        for name, array in arrays.items():
            if name.startswith(_MEMORY):  # they come last, and signal does not shrink
                pack.compression = zipfile.ZIP_STORED
            with pack.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)
    return file.getvalue()


def load_model(path: str | os.PathLike[str], *, memory: bool = True, trust: bool = False) -> Model:
    """Read a model from a `.bci` file of this or an earlier release.

    Without `trust`, no code in it can run.

    Parameters
    ----------
    path : str or path-like
        The file.
    memory : bool, default True
        Whether to read the EEG, up to 10 MB, that the model keeps for `train --start`. Decoding
        does not need it.
    trust : bool, default False
        Open it even if it holds a user's own estimator, which can run any code. A warning is
        logged if the libraries' versions or the estimator's test outputs differ from those saved.

    Returns
    -------
    Model
        It has decoded one test window, so a damaged model fails here and not live.

    Raises
    ------
    UserError
        If the file is missing, foreign, damaged, or from a newer release; or if it holds an
        estimator and is not trusted, and then the message names the types inside.
    """
    model = look_at_model(path, memory=memory)
    if not isinstance(saved := model.estimator, Unopened):
        return model
    with _errors_of(path) as name:
        if trust is not True:  # not "no", nor any other text from a file
            raise saved.refusal()
        try:
            model = _opened(model)
            changed = _decodes_otherwise(model, saved)
        except UserError as error:
            others = stored_estimator.other_versions(saved.versions)
            raise UserError(str(error) + f". It was saved with {others}" * bool(others)) from error
    if others := stored_estimator.other_versions(saved.versions):
        checked = saved.outputs is not None and not changed
        log.warning(
            "%s: its estimator was saved with other versions: %s%s",
            *(name, others, ". Its test outputs are the same" * checked),
            extra={"event": "other_versions"},
        )
    if changed:
        log.warning(
            "%s: its estimator's test outputs differ from those saved, so its code or a library "
            "has changed and its scores no longer hold; bring the old one back, or calibrate again",
            name,
            extra={"event": "other_outputs"},
        )
    return model


def look_at_model(path: str | os.PathLike[str], *, memory: bool = False) -> Model:
    """`load_model` for what only shows a model. An estimator in it stays `Unopened`."""
    with _errors_of(path):
        try:
            file = patiently(lambda: Path(path).open("rb"))  # noqa: SIM115 (it is closed below)
        except OSError as error:
            raise UserError(
                f"cannot be opened ({error.strerror}); 'online-bci calibrate' makes a model"
            ) from error
        with file:
            model = read_model(file, memory=memory)
        _try_out(model)
    return model


@contextmanager
def _errors_of(path: str | os.PathLike[str]) -> Iterator[str]:
    """Yields the file's name, which it also puts before any error."""
    name = printable(os.fspath(path))
    try:
        yield name
    except UserError as error:
        raise UserError(f"{name}: {error}") from error
    except Exception as error:  # a damaged zip, array or decoder can fail in any way
        cause = "no " * isinstance(error, KeyError) + printable(str(error))[:120]
        raise UserError(
            f"{name}: is not an online-bci model, or is damaged ({cause}); calibrate again"
        ) from error


def _opened(model: Model) -> Model:
    """With its estimator in place of the stand-in. This runs what the file names."""
    saved = model.estimator
    _require(hashlib.sha256(saved.packed).hexdigest() == saved.sha256, "its estimator was altered")
    return replace(model, estimator=stored_estimator.unpack(saved.packed))


def _decodes_otherwise(model: Model, saved: Unopened) -> bool:
    try:
        outputs = outputs_of(model)
    except DecoderError as error:
        raise UserError(
            f"on a test signal, {error}; bring back the code that it was made with, or calibrate "
            "again"
        ) from error
    return saved.outputs is not None and not same_outputs(outputs, saved.outputs)


def read_model(file: BinaryIO, *, memory: bool = True, trust: bool = False) -> Model:
    """With no test window, and with whatever error the damage causes.

    Without `trust`, an estimator in it stays `Unopened`.
    """
    with zipfile.ZipFile(file) as pack:
        manifest = _read_manifest(pack)
        members = [member for member in pack.namelist() if member != _MANIFEST]
        members = [member for member in members if memory or not member.startswith(_MEMORY)]
        if foreign := manifest["decoder"] == ESTIMATOR:
            _require(_ESTIMATOR in members, "no estimator")
            members.remove(_ESTIMATOR)
        model = _build(manifest, {m.removesuffix(".npy"): _read_array(pack, m) for m in members})
        if not foreign:
            return model
        model = replace(model, estimator=_read_estimator(pack, manifest))
    return _opened(model) if trust else model


def _read_estimator(pack: zipfile.ZipFile, manifest: dict[str, Any]) -> Unopened:
    packed, facts = _unpack(pack, _ESTIMATOR), manifest["estimator"]
    if (outputs := facts["test_outputs"]) is not None:
        outputs = np.array(outputs, dtype=np.float64)
        _require(outputs.shape == (N_WINDOWS, len(manifest["classes"])), "misshapen test outputs")
    versions = {name: str(version) for name, version in facts["versions"].items()}
    return Unopened(packed, stored_estimator.types_in(packed), versions, facts["sha256"], outputs)


def _read_manifest(pack: zipfile.ZipFile) -> dict[str, Any]:
    members = pack.infolist()
    unpacked = sum(member.file_size for member in members)
    if unpacked > limits.MAX_MODEL_BYTES or len(members) > _MAX_MEMBERS:
        raise UserError(
            f"unpacks to more than the limit of {limits.MAX_MODEL_BYTES >> 20} MB or "
            f"{_MAX_MEMBERS} arrays, so it is no real model; calibrate again"
        )
    _require(_MANIFEST in pack.namelist(), "no manifest")
    _require(pack.getinfo(_MANIFEST).file_size <= _MAX_MANIFEST_BYTES, "an oversized manifest")
    manifest: dict[str, Any] = json.loads(_unpack(pack, _MANIFEST))
    _require(isinstance(manifest, dict) and manifest.get("format") == FORMAT, "a foreign manifest")
    version = manifest["format_version"]
    _require(type(version) is int and version >= 1, "no format version")
    if version > FORMAT_VERSION:
        raise UserError(
            f"has format version {version}, newer than this release; upgrade online-bci"
        )
    if manifest["decoder"] not in (*DECODERS, ESTIMATOR):
        raise UserError("uses a decoder that this release does not have; upgrade online-bci")
    return manifest


def _unpack(pack: zipfile.ZipFile, name: str) -> bytes:
    """No more than the size declared, whatever the compressed stream would grow to."""
    info = pack.getinfo(name)
    _require(info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "odd compression")
    with pack.open(info) as member:
        return member.read(info.file_size + 1)


def _read_array(pack: zipfile.ZipFile, name: str) -> NDArray[Any]:
    # np.load would allocate whatever size the header claims; this takes only what is there.
    member = io.BytesIO(_unpack(pack, name))
    _require(np.lib.format.read_magic(member) == (1, 0), f"{name} is no plain array")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
    _require(dtype.kind in "biufc", f"{name} is not numeric")
    array = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if fortran else "C")
    _require(bool(np.isfinite(array).all()), f"{name} is not finite")
    return array.copy()


def _build(manifest: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Model:
    classes, channels, eog, source_channels = (
        _names(manifest[key]) for key in ("classes", "channels", "eog_channels", "source_channels")
    )
    eeg = channels[: len(channels) - len(eog)]
    _require(2 <= len(set(classes)) == len(classes) <= limits.MAX_CLASSES, "impossible classes")
    _require(0 < len(eeg) <= limits.MAX_CHANNELS and eeg + eog == channels, "impossible channels")
    _require(limits.MIN_RATE_HZ <= manifest["rate_hz"] <= limits.MAX_RATE_HZ, "an impossible rate")
    _require(manifest["eog"] in get_args(EogMode), "an unknown EOG mode")
    _require(0 <= manifest["sharpness"] < math.inf, "an impossible sharpness")
    for key, kind in (("above_chance", bool), ("scores", dict), ("settings", dict)):
        _require(isinstance(manifest[key], kind), f"{key} is malformed")
    _require({"cv_kappa", "commands", "verdict"} <= set(manifest["scores"]), "scores are missing")
    _require(all("name" in source for source in manifest["sources"]), "a source has no name")
    for source in manifest["sources"]:
        texts = source.get("fingerprints", {}).values()
        whole = all(map(_FINGERPRINTS.fullmatch, texts)) and len({*map(len, texts)}) < 2
        _require(whole, "its fingerprints are malformed")
    history = tuple(dict(sitting) for sitting in manifest.get("history", ()))
    _require(all(set(sitting) >= _SITTING for sitting in history), "its history is malformed")
    scored = [sitting["accuracy"] for sitting in history if sitting["scored"]]
    _require(all(0 <= accuracy <= 1 for accuracy in scored), "its history is malformed")
    for key in ("person", "date"):
        _require(isinstance(manifest.get(key), str | None), f"its {key} is malformed")
    shape: tuple[int, ...]
    for key, shape in {
        "front_filter": (min(len(arrays["front_filter"]), _MAX_SECTIONS), 6),
        "correction": (len(channels), len(eeg)),
        "amplitude_uv": (len(channels),),
        "flat_uv": (len(channels),),
        "artifact_uv": (2, len(eeg)),
    }.items():
        _require(arrays[key].shape == shape and arrays[key].dtype == float, f"{key} is misshapen")
    if (covariances := arrays.get("band_covariances")) is not None:
        shape = (len(COVARIANCE_EDGES_HZ) - 1, len(channels), len(channels))
        _require(
            covariances.shape == shape and covariances.dtype == float, "covariances are misshapen"
        )
    return Model(
        band_covariances=covariances,
        decoder=manifest["decoder"],
        classes=classes,
        eeg=eeg,
        eog=eog,
        rate_hz=float(manifest["rate_hz"]),
        eog_mode=manifest["eog"],
        parameters=part(arrays, _DECODER),
        intent=part(arrays, _INTENT),
        memory=part(arrays, _MEMORY),
        history=history,
        person=manifest.get("person"),
        date=manifest.get("date"),
        sharpness=float(manifest["sharpness"]),
        commands=CommandSettings(**manifest["commands"]),
        above_chance=manifest["above_chance"],
        source_channels=source_channels,
        settings=manifest["settings"],
        scores=manifest["scores"],
        sources=tuple(dict(source) for source in manifest["sources"]),
        events={str(code): str(name) for code, name in manifest.get("events", {}).items()},
        **{name: arrays[name] for name in SIGNAL_ARRAYS},
    )


@np.errstate(all="ignore")
def _try_out(model: Model) -> None:
    """Decode one window of a fixed signal, so that arrays which do not fit fail here, not live."""
    layout = model.layout
    decoder, window = model.new_decoder(), Window(layout)
    count = np.arange(layout.window_hops * HOP * layout.n_channels, dtype=np.float64)
    for hop in (np.sin(count**2).reshape(-1, HOP, layout.n_channels)) * model.amplitude_uv:
        window.feed(hop)
        decoder.feed(hop)
    unopened = isinstance(model.estimator, Unopened)
    scores = np.zeros(len(model.classes)) if unopened else decoder.scores(window, 0.0)
    fits = scores.shape == (len(model.classes),) and bool(np.isfinite(scores).all())
    _require(fits and decoder.every >= 1, "its decoder does not run")
    rule = rule_for(model.intent, layout, replace(model.commands, intent=1.0), True)
    rule.step(window, [1 / len(scores)] * len(scores), 0)
    _require(math.isfinite(sum(rule.evidence)), "its intent detector does not run")
    if "expected_false_per_minute" in model.scores.get("curve", {}):
        model.commands_within(USUAL_BUDGET)
    model.describe()


def _names(value: object) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(name, str) for name in value):
        raise ValueError("a list of names is malformed")
    return tuple(value)


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


if __name__ == "__main__":
    work(_try_in_this_process, "trial of the model")
