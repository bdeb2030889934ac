"""Made-up frames of a person who follows the board, and `choose` as a process beside them."""

import json
import threading
from contextlib import contextmanager

import zmq

from online_bci.processes import Child
from tests.subscribing import SCHEMA, frame
from tests.support import wait_for

CLASSES = ("left_hand", "right_hand", "rest")


def imagining(label, time, classes=CLASSES, /, **changes):
    """A frame that leans clearly to `label`; with None, to rest."""
    label = label or "rest"
    leaning = dict.fromkeys(classes, 0.1 / (len(classes) - 1)) | {label: 0.9}
    return frame(probabilities=leaning, label=label, command=None, time=time)._replace(**changes)


def asked_of(view, wanted):
    """The class that a person who wants `wanted` imagines while this view is shown."""
    return view["prompt"].get(wanted) if view.get("cued") else None


class Choose:
    """`online-bci choose` as the console runs it, with every frame that it has published."""

    def __init__(self, daemon, *arguments, env=None):
        self.view, self.log, self.frames, self._ready = {}, [], [], {}
        own = ("--control", "--no-browser", "--port", "0", "--bind", "tcp://127.0.0.1:*")
        arguments = ["choose", *own, "--endpoint", daemon, *map(str, arguments)]
        self.child = Child("online_bci", arguments, self._take, env=env)
        wait_for(lambda: self._ready or self.child.ended, 60)
        assert self._ready, self.child.error
        self.url, self.endpoint = self._ready["url"], self._ready["endpoint"]
        self._listening = True
        self._thread = threading.Thread(target=self._listen)
        self._thread.start()

    @property
    def commands(self):
        return list({f["command_id"]: f["command"] for f in self.frames if f["command"]}.values())

    def until(self, **wanted):
        wait_for(lambda: all(self.view.get(key) == value for key, value in wanted.items()), 60)

    def next_frames(self, count):
        first = len(self.frames)
        wait_for(lambda: len(self.frames) >= first + count)
        return self.frames[first:]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.child.close()
        self._listening = False
        self._thread.join()
        assert self.child.error is None
        for each in self.frames[::10]:
            SCHEMA.validate(each)

    def _take(self, message):
        if message["type"] == "state":
            self.view = message
        elif message["type"] == "ready":
            self._ready = message
        elif message["type"] == "log":
            self.log.append(message["text"])

    def _listen(self):
        with zmq.Context() as context, context.socket(zmq.SUB) as socket:
            socket.linger = 0
            socket.subscribe(b"")
            socket.connect(self.endpoint)
            while socket.poll(200) or self._listening:
                if socket.poll(0):
                    self.frames.append(json.loads(socket.recv()))


class QuickDaemon:
    """Publishes a person who wants `wanted`, on a clock that runs five times too fast."""

    def __init__(self, socket, classes):
        self.endpoint = socket.last_endpoint.decode()
        self.board, self.wanted, self.changes, self.silent = None, None, {}, False
        self._socket, self._classes = socket, classes

    def choose(self, wanted, done):
        self.wanted = wanted
        wait_for(lambda: done(self.board.view), 90)
        self.wanted = None

    def run(self, stop):
        time = 100.0
        while not stop.wait(0.02):
            time += 0.1
            label = asked_of(self.board.view, self.wanted) if self.board else None
            if not self.silent:
                sent = imagining(label, time, self._classes, **self.changes)
                self._socket.send_string(sent.to_json())


@contextmanager
def quick_board(*arguments, classes=CLASSES, env=None):
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.linger = 0
        socket.bind("tcp://127.0.0.1:*")
        daemon, stop = QuickDaemon(socket, classes), threading.Event()
        thread = threading.Thread(target=daemon.run, args=(stop,))
        thread.start()
        try:
            with Choose(daemon.endpoint, *arguments, env=env) as daemon.board:
                yield daemon, daemon.board
        finally:
            stop.set()
            thread.join()
