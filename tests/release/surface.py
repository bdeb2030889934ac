"""What a program can see of this checkout, as plain data.

Run in a release's checkout, `python -m tests.release.surface > COMMIT.json` pins that release.
"""

import dataclasses
import inspect
import json
from importlib import import_module
from typing import get_args, get_type_hints

import numpy as np
import typer

import online_bci
from online_bci.cli.main import COMMANDS
from tests.support import ROOT

# What the manual names or a public signature shows, beside `online_bci.__all__`.
NAMED = {
    "calibration.calibrate": ["calibrate"],
    "calibration.estimators": ["FBCSPClassifier", "RiemannClassifier"],
    "calibration.evaluate": ["evaluate"],
    "calibration.sources": ["Events", "FilePath", "Labels", "Progress", "Source"],
    "client": ["Client", "DEFAULT_ENDPOINT", "Frame"],
    "controllers.drive": ["Drive", "DriveSettings", "MOVES", "REARM_S"],
    "decoders.protocol": ["Decoder", "DecoderSettings", "Method", "Parameters"],
    "decoders.registry": ["DECODERS", "Entry"],
    "decoders.training": ["Tape", "Training"],
    "dsp.window": ["Layout", "Window"],
    "engine.commands": ["CommandSettings"],
    "engine.engine": ["Engine"],
    "engine.model": ["EogMode", "Model"],
    "engine.model_file": ["load_model", "save_model"],
    "errors": ["UserError"],
    "frame": ["Frame", "NO_COMMANDS", "Status"],
    "recordings.read": ["Events", "FilePath", "Readable", "read_recording"],
    "recordings.recording": ["Block", "Cue", "Recording"],
}
MODELS = ROOT / "tests" / "engine" / "format-1"
FORMAT_2_MODELS = MODELS.with_name("format-2")
SIMULATED = ROOT / "tests" / "release" / "simulated.npy"  # 48 s of the format-2 models' person


def flags(name):
    """Each option and argument of a command, under the name that its variable is made from."""
    app = typer.Typer(add_completion=False)
    app.command()(command := getattr(import_module(f"online_bci.cli.{name}"), name))
    hints = get_type_hints(command)
    return {
        each.name: {
            "spellings": sorted(each.opts),
            "switch": bool(getattr(each, "is_flag", False)),
            "repeats": bool(each.multiple or each.nargs == -1),
            "variable": each.envvar,
            "choices": sorted(c for c in get_args(hints[each.name]) if isinstance(c, str)),
            "required": each.required,
            "default": None if each.default is None else str(each.default),
        }
        for each in typer.main.get_command(app).params
    }


def arguments(function):
    """Name, kind and default of each argument; "required" where it has none."""
    if dataclasses.is_dataclass(function):
        function = function.__init__
    return [
        [
            each.name,
            each.kind.name,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {}
    for module, names in NAMED.items():
        for name in names:
            value, path = getattr(import_module(f"online_bci.{module}"), name), f"{module}.{name}"
            if inspect.isfunction(value):
                found[path] = arguments(value)
            elif inspect.isclass(value) and value.__module__.startswith("online_bci"):
                if not (issubclass(value, Exception) or getattr(value, "_is_protocol", False)):
                    found[path] = arguments(value)
                for member, function in inspect.getmembers(value, inspect.isfunction):
                    if member[0] != "_" and function.__module__.startswith("online_bci"):
                        found[f"{path}.{member}"] = arguments(function)
    return found


def attributes():
    """The properties and fields of each named class."""
    found = {}
    for module, names in NAMED.items():
        for name in names:
            value = getattr(import_module(f"online_bci.{module}"), name)
            if inspect.isclass(value) and value.__module__.startswith("online_bci"):
                members = {*dir(value), *getattr(value, "__annotations__", ())}
                found[f"{module}.{name}"] = sorted(each for each in members if each[0] != "_")
    return found


def whole_frames(name):
    """Every eighth frame of simulated EEG with a jolt and a flat line, and C3 filled in late on."""
    model = online_bci.load_model(FORMAT_2_MODELS / f"{name}.bci")
    signal = np.load(SIMULATED).astype(float)
    signal[2500:2520, 1] += 900
    signal[3000:3100, 2] = 0
    engine = online_bci.Engine(model, force_commands=True)
    frames = engine.push(signal[:3600])
    engine.use_model(model, force_commands=True, drop_channels=["C3"])
    return [
        [
            *(f.seq, f.sample, f.status, f.detail, f.label, f.command, f.command_id, f.filled),
            [round(p, 7) for each in (f.probabilities, f.evidence) for p in (each or {}).values()],
        ]
        for f in [*frames, *engine.push(signal[3600:])][::8]
    ]


def decoded(name):
    """Every tenth frame of 20 s of chirps whose channels swell and fade, which moves the scores."""
    model = online_bci.load_model(MODELS / f"{name}.bci")
    count = np.arange(round(20 * model.rate_hz))[:, None] + 97 * np.arange(len(model.channels))
    swell = 1 + 0.6 * np.sin(count / model.rate_hz * (1 + np.arange(len(model.channels))) / 4)
    signal = np.sin(0.011 * count**2) * swell * model.amplitude_uv * 0.5
    eager = model.commands.overridden(len(model.classes), threshold=0.55)
    frames = online_bci.Engine(model, commands=eager, force_commands=True).push(signal)
    return [
        [f.status, f.command, f.command_id, [round(p, 7) for p in (f.probabilities or {}).values()]]
        for f in frames[::10]
    ]


if __name__ == "__main__":
    surface = {
        "all": sorted(online_bci.__all__),
        "flags": {name: flags(name) for name in COMMANDS},
        "signatures": signatures(),
        "decoded": {path.stem: decoded(path.stem) for path in sorted(MODELS.glob("*.bci"))},
        "attributes": attributes(),
        "frames": {p.stem: whole_frames(p.stem) for p in sorted(FORMAT_2_MODELS.glob("*.bci"))},
    }
    rows = (
        f"{json.dumps(key)}: {json.dumps(part)}"
        if isinstance(part, list)
        else f"{json.dumps(key)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        + "\n}"
        for key, part in surface.items()
    )
    print("{\n" + ",\n".join(rows) + "\n}")
