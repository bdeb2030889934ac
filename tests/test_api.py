"""What programs written against a release rely on."""

import re
import subprocess
import sys
from pathlib import Path

import mne
import pytest

import online_bci


def loaded_by(code):
    report = "; import sys; print(*{name.partition('.')[0] for name in sys.modules})"
    return set(subprocess.check_output([sys.executable, "-c", code + report], text=True).split())


def test_the_public_names():
    assert set(online_bci.__all__) >= {
        *("Engine", "Frame", "UserError", "FBCSPClassifier", "RiemannClassifier"),
        *("calibrate", "evaluate", "load_model", "save_model", "read_recording"),
    }
    assert all(callable(getattr(online_bci, name)) for name in online_bci.__all__)


def test_type_checkers_see_every_export_where_it_is():
    source = Path(online_bci.__file__).read_text("utf-8")
    seen = re.findall(r"from (online_bci\S+) import (\w+) as \2", source)
    exported = [(getattr(online_bci, name).__module__, name) for name in online_bci.__all__]
    assert sorted(seen) == sorted(exported)


def test_the_client_and_the_controllers_load_no_numerical_library():
    modules = ("client", "controllers.drive", "controllers.press", "controllers.ros_settings")
    assert "numpy" not in loaded_by("; ".join(f"import online_bci.{name}" for name in modules))


@pytest.mark.parametrize("decoder", ["fbcsp", "riemann", "auto"])
def test_serving_needs_only_numpy(decoder, request):
    path = request.path.parent / "engine" / "format-1" / f"{decoder}.bci"
    code = f"import online_bci.cli.serve, online_bci as b; b.Engine(b.load_model({str(path)!r}))"
    assert not loaded_by(code) & {"scipy", "sklearn", "mne", "pyriemann", "matplotlib"}


def test_calibrate_and_evaluate_take_a_raw(model, session_files):
    first, second = (mne.io.read_raw(path, verbose="error") for path in session_files)
    fitted = online_bci.calibrate(first)
    assert fitted.scores["cv_kappa"] == pytest.approx(model.scores["cv_kappa"], abs=0.03)
    from_file = online_bci.evaluate(fitted, session_files[1])
    assert online_bci.evaluate(fitted, second)["confusion"] == from_file["confusion"]
