"""A link that gains a delay, under stamps so even that only LSL's round trips can show it."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from tests.live.rig import Served
from tests.subscribing import need, running
from tests.support import COMMAND

LINE = Path(__file__).with_name("delay_line.py")
DELAY_S = 0.7
ONLY_THE_FAR_END = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {}
[lab]
KnownPeers = {10.9.0.2}
"""


def test_a_delay_is_not_taken_for_the_senders_pause(tmp_path, session_files, model_file):
    need(all(map(shutil.which, ("ip", "unshare", "nsenter"))), "iproute2 and util-linux")
    probe = subprocess.run(["unshare", "--net", "ip", "tuntap", "add", "mode", "tun"])
    need(probe.returncode == 0, "the right to make a network namespace with a TUN device")
    (tmp_path / "lsl.cfg").write_text(ONLY_THE_FAR_END, encoding="utf-8")
    env = os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg")}
    with running("unshare", "--net", sys.executable, LINE) as line:
        line.expect("ready")
        inside = ("nsenter", f"--net=/proc/{line.process.pid}/ns/net")
        place = {"prefix": inside, "endpoint": f"ipc://{tmp_path}/f", "env": env}
        with (
            running(*inside, COMMAND, "replay", session_files[1], "--name=amp", "--loop", env=env),
            Served(model_file, "--stream=amp", **place) as served,
        ):
            served.until_status("ok")
            line.press_enter(DELAY_S)
            served.until(lambda frame: "late" in (frame["detail"] or ""))
            seen = len(served.frames)
            time.sleep(6)  # a pause would have been excused in half of this
            assert not any(frame["probabilities"] for frame in served.frames[seen:])
            line.press_enter(0)
            served.until_status("ok")
