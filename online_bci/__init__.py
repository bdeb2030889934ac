"""Real-time motor-imagery decoding.

The public API is `__all__` and `online_bci.client`; all else is internal. Exports load on first
use, so that the daemon and the client never pay for SciPy, scikit-learn or MNE.
"""

from importlib import import_module
from typing import Any

_EXPORTS = {
    "CommandSettings": "engine.commands",
    "Engine": "engine.engine",
    "EngineSettings": "engine.pipeline",
    "FBCSPClassifier": "calibration.estimators",
    "Frame": "frame",
    "Model": "engine.model",
    "Recording": "recordings.recording",
    "RiemannClassifier": "calibration.estimators",
    "UserError": "errors",
    "calibrate": "calibration.calibrate",
    "evaluate": "calibration.evaluate",
    "load_model": "engine.model_file",
    "read_recording": "recordings.read",
    "save_model": "engine.model_file",
}

__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
