"""The files in docker/, as far as they can be tried with no Docker engine and no systemd."""

import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tomllib

import pytest

from online_bci.client import Client
from online_bci.live import zeromq as curve
from tests.live.rig import unique
from tests.subscribing import Publisher, frame, idle, need, running
from tests.support import COMMAND, ROOT, free_port, wait_for

DOCKER = ROOT / "docker"


def check(tool, *arguments):
    """Run a linter, which must have nothing to say."""
    path = shutil.which(tool, path=sysconfig.get_path("scripts")) or shutil.which(tool)
    need(path, tool)
    result = subprocess.run([path, *arguments], capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_the_dockerfile_passes_hadolint():
    check("hadolint", DOCKER / "Dockerfile")


def test_the_compose_file_fits_the_compose_specification():
    check("check-jsonschema", "-q", "--builtin-schema", "compose-spec", DOCKER / "compose.yaml")


def test_systemd_accepts_the_unit(tmp_path):
    text = (DOCKER / "online-bci.service").read_text("utf-8")
    unit = tmp_path / "online-bci.service"
    unit.write_text(text.replace("/opt/online-bci/bin/online-bci", COMMAND), "utf-8")
    check("systemd-analyze", "verify", unit)


def test_the_health_check_reads_the_frames(tmp_path):
    curve.make_keys(tmp_path, ["health"])

    def health(publisher):
        variables = {
            "ONLINE_BCI_SERVE_BIND": publisher.endpoint.replace("127.0.0.1", "*"),
            "ONLINE_BCI_LISTEN_KEYS": str(tmp_path / "health"),
        }
        return running(sys.executable, DOCKER / "health.py", env=os.environ | variables)

    with (
        Publisher(keys=tmp_path / "daemon") as well,
        Publisher(keys=tmp_path / "daemon") as waiting,
        Publisher(keys=tmp_path / "daemon") as frozen,
    ):
        well.state, frozen.state = frame(), None
        waiting.state = idle("no_signal", detail="no amplifier yet")
        with health(well) as first, health(waiting) as second, health(frozen) as third:
            assert (first.expect(), first.process.wait(30)) == ("ok", 0)
            assert (second.expect(), second.process.wait(30)) == ("no_signal: no amplifier yet", 1)
            assert "no frames" in third.expect()
            assert third.process.wait(30) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="systemd is Linux's")
def test_as_a_service_it_takes_its_options_from_the_environment_and_logs_with_priorities(
    model_file, tmp_path
):
    endpoint, log_file = f"tcp://127.0.0.1:{free_port()}", tmp_path / "journal"
    with log_file.open("w") as journal:
        variables = os.environ | {
            "JOURNAL_STREAM": f"{log_file.stat().st_dev}:{log_file.stat().st_ino}",
            "ONLINE_BCI_SERVE_STREAM": unique(),
            "ONLINE_BCI_SERVE_BIND": endpoint,
            "ONLINE_BCI_SERVE_LOG_EVERY": "0.5",
        }
        arguments = [COMMAND, "serve", model_file]
        with subprocess.Popen(arguments, stderr=journal, env=variables) as daemon:
            try:
                with Client(endpoint) as client:
                    wait_for(lambda: client.connected)
                wait_for(lambda: re.search(r"<6>\d+ frames in .*losses", log_file.read_text()))
            finally:
                daemon.send_signal(signal.SIGTERM)
        assert daemon.returncode == 0
        missing = [COMMAND, "serve", tmp_path / "missing.bci"]
        assert subprocess.run(missing, stderr=journal, env=variables).returncode == 1
    lines = log_file.read_text().splitlines()
    assert all(re.match("<[46]>", line) for line in lines[:-1])
    assert re.match(r"<3>.*missing\.bci", lines[-1])

    # A child of a service inherits the variable, but its log may go elsewhere.
    elsewhere = subprocess.run(missing, capture_output=True, text=True, env=variables)
    assert elsewhere.stderr.startswith("error: ")


def test_the_daemon_image_holds_just_the_libraries_that_serving_imports():
    code = """
import sys
from importlib.metadata import packages_distributions
import numpy as np
import online_bci.cli.keys, online_bci.cli.listen, online_bci.cli.serve, online_bci.cli.streams
import online_bci.live.daemon, online_bci.acquisition.recorder
from online_bci import Engine, load_model
from online_bci.dsp.resampler import Resampler
from online_bci.acquisition import lsl
import online_bci.live.websocket
from online_bci.live.outputs import OscOutput

lsl.load()
OscOutput("127.0.0.1:9000", []).close()
Resampler(1000, 250)(np.zeros((40, 1)))
for path in sys.argv[1:]:
    Engine(load_model(path))
owners = packages_distributions()
print(*(owner for name in list(sys.modules) for owner in owners.get(name, ())))
"""
    models = [ROOT / f"tests/engine/format-1/{n}.bci" for n in ("fbcsp", "csp", "riemann", "auto")]
    imported = subprocess.check_output([sys.executable, "-c", code, *models], text=True).split()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    installed = re.search(
        r"--no-cache-dir (numpy .*) \\", (DOCKER / "Dockerfile").read_text("utf-8")
    )
    assert set(installed[1].split()) == declared & set(imported)
