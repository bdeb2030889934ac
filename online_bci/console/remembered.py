"""What the user has told the console, kept in the working folder so that it is told only once."""

import json
import logging
import threading
from typing import Any, Literal, TypeAlias

from online_bci.console.folder import Folder
from online_bci.errors import UserError
from online_bci.files import atomic_write

log = logging.getLogger(__name__)

# By recording, the classes of its codes; by amplifier, its channels; by board, its form.
Topic: TypeAlias = Literal["codes", "channels", "headsets"]

FILE_NAME = "console.json"


class Remembered:
    """Any thread may call. A file that cannot be read or written costs only the memory."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._topics: dict[str, dict[str, Any]] = {}
        self._foreign = False  # a file of that name that we cannot read is left as it is
        try:
            topics = json.loads(folder.path(FILE_NAME).read_bytes())
            self._topics = {topic: dict(entries) for topic, entries in topics.items()}
        except FileNotFoundError:
            pass
        except (OSError, UserError, ValueError, TypeError, AttributeError) as error:
            self._foreign = True
            log.warning(
                "%s cannot be read (%s); delete it, or channel names and codes will not be kept",
                *(FILE_NAME, error),
            )

    def __getitem__(self, topic: Topic) -> dict[str, Any]:
        return self._topics.get(topic, {})

    def keep(self, topic: Topic, entries: dict[str, Any]) -> None:
        """An empty value forgets its entry."""
        with self._lock:
            merged = {key: value for key, value in (self[topic] | entries).items() if value}
            if merged == self[topic]:
                return
            self._topics = self._topics | {topic: merged}
            if self._foreign:
                return
            try:
                with atomic_write(self._folder.path(FILE_NAME), keep_new=False) as file:
                    file.write(json.dumps(self._topics, indent=1).encode())
            except UserError as error:
                log.warning("%s; what you entered is kept only until the console ends", error)
