"""Real-time motor-imagery decoding.

docs/python.md says what is public. Exports load on first use, so that the daemon and the client
never pay for SciPy, scikit-learn or MNE.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    "write_table": "spreadsheet",
}

__all__ = list(_EXPORTS)

if TYPE_CHECKING:  # type checkers and editors cannot follow `__getattr__`
    from online_bci.calibration.calibrate import calibrate as calibrate
    from online_bci.calibration.estimators import FBCSPClassifier as FBCSPClassifier
    from online_bci.calibration.estimators import RiemannClassifier as RiemannClassifier
    from online_bci.calibration.evaluate import evaluate as evaluate
    from online_bci.engine.commands import CommandSettings as CommandSettings
    from online_bci.engine.engine import Engine as Engine
    from online_bci.engine.model import Model as Model
    from online_bci.engine.model_file import load_model as load_model
    from online_bci.engine.model_file import save_model as save_model
    from online_bci.engine.pipeline import EngineSettings as EngineSettings
    from online_bci.errors import UserError as UserError
    from online_bci.frame import Frame as Frame
    from online_bci.recordings.read import read_recording as read_recording
    from online_bci.recordings.recording import Recording as Recording
    from online_bci.spreadsheet import write_table as write_table
else:

    def __getattr__(name: str) -> Any:
        if name not in _EXPORTS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
