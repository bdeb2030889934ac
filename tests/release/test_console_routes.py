"""The released console's routes, and the requests and parts of its WebSocket."""

from http.client import HTTPConnection

from tests.console.rig import Console

PAGES = (
    *("", "index.html", "icon.svg", "base.css", "steps.css", "report?file=report.html"),
    *(f"{name}.js" for name in ("calibrate", "classes", "connect", "dom", "game", "head", "link")),
    *(f"{name}.js" for name in ("main", "record", "stage", "traces", "use")),
    *(f"{name}.js" for name in ("codes", "curve", "feedback", "headset", "live_budget", "people")),
    *(f"{name}.js" for name in ("lost_electrodes", "progress", "protocol_fields", "serve_form")),
    *("train.css", "train.js", "verdict.js"),
)
PROTOCOL = {"classes": ["left_hand", "feet"], "runs": 1, "trials": 4}
REQUESTS = {
    "connect": {"uid": "none"},
    "name_channels": {"names": ["C3"], "kinds": ["eeg"]},
    "plan": {"protocol": PROTOCOL},
    "record": {"protocol": PROTOCOL, "name": ""},
    "resume": {},
    "stop_recording": {},
    "calibrate": {"recordings": [], "decoder": "fbcsp", "events": ""},
    "cancel_calibration": {},
    "serve": {"model": "none.bci", "port": None, "threshold": None, "hold": True},
    "watch": {"endpoint": "", "model": ""},
    "stop_decoder": {},
    "imagine": {"name": None},
    "list_headsets": {},
    "connect_headset": {"board": "none", "address": {}, "channel_names": ""},
    "disconnect": {},
    "train": {
        "protocol": PROTOCOL,
        "name": "",
        "person": "",
        "start": None,
        "targets": 0,
        "beginner": False,
    },
    "begin_training": {},
    "cancel_training": {},
    "list_codes": {"recordings": []},
    "describe_model": {"model": "none.bci"},
    "set_budget": {"false_per_minute": 1.0},
    "drop_channels": {"names": ["C3"]},
    "simulate": {},
}
PARTS = {
    *("options", "files", "streams", "search_trouble", "source", "quality", "recording"),
    *("calibration", "decoder", "decision", "imagined", "codes", "sitting", "feedback"),
}


def test_every_released_route_and_request_is_answered(tmp_path):
    (tmp_path / "report.html").write_text("a report", encoding="utf-8")
    with Console(tmp_path) as console:
        for page in PAGES:
            connection = HTTPConnection("127.0.0.1", console.port, timeout=30)
            connection.request("GET", f"/{page}")
            assert connection.getresponse().status == 200, page
            connection.close()
        with console.socket("use") as tab:
            not_understood = tab.ask("no_such_request")["error"]
            for action, fields in REQUESTS.items():
                assert tab.ask(action, **fields).get("error") != not_understood, action
            assert set(tab.state) >= PARTS
            assert tab.ask("plan", protocol=PROTOCOL)["result"]["n_trials"] == 8
