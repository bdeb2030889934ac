import os
import subprocess
import sys
from pathlib import Path

from tests.live.rig import Sender
from tests.support import assert_refused, run


def test_the_users_settings_hold_and_liblsl_is_quiet(tmp_path):
    local = Path(os.environ["LSLAPICFG"]).read_text(encoding="utf-8").partition("[log]")[0]
    (tmp_path / "lsl_api.cfg").write_text(local + "SessionID = elsewhere", encoding="utf-8")
    sender = Sender(2)
    environment = {key: value for key, value in os.environ.items() if key != "LSLAPICFG"}
    result = run("streams", env=environment, cwd=tmp_path)
    assert "No LSL streams" in result.stdout
    assert sender.name not in result.stdout
    assert result.stderr == ""


def test_without_liblsl_it_says_how_to_get_it_and_files_still_work(model_file, tmp_path):
    (tmp_path / "liblsl.so").write_text("not a library", encoding="utf-8")
    environment = os.environ | {"PYLSL_LIB": str(tmp_path / "liblsl.so")}
    bare = subprocess.run(
        [sys.executable, "-c", "import pylsl"], env=environment, capture_output=True
    )
    assert bare.returncode != 0
    for command in (["streams"], ["serve", model_file], ["replay", "any.gdf"]):
        assert_refused(run(*command, env=environment), "liblsl", "conda install", "PYLSL_LIB")
    assert run("inspect", model_file, env=environment).returncode == 0
