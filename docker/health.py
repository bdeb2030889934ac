"""The image's health check: exit 0 if the daemon is publishing frames from an amplifier."""

import os
import sys
import time

from online_bci.client import DEFAULT_ENDPOINT, Client

PATIENCE_S = 2.0

endpoint = os.environ.get("ONLINE_BCI_SERVE_BIND") or DEFAULT_ENDPOINT
for everywhere in ("//*:", "//0.0.0.0:"):
    endpoint = endpoint.replace(everywhere, "//127.0.0.1:")
try:
    client = Client(endpoint, keys=os.environ.get("ONLINE_BCI_LISTEN_KEYS") or None)
except ValueError as error:
    sys.exit(str(error))
with client:
    deadline = time.monotonic() + PATIENCE_S
    for frame in client:
        # A loose electrode is the user's to mend: the daemon that reports it is well.
        healthy = frame.status not in ("no_signal", "stopped")
        if healthy or time.monotonic() > deadline:
            print(": ".join(filter(None, (frame.status, frame.detail))))
            sys.exit(0 if healthy else 1)
