"""The person whose console this is: their profile, kept in step with what is chosen and made."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from online_bci.acquisition.lsl import Wanted, find_streams, the_one
from online_bci.console.connect import bridge_options, headsets
from online_bci.console.monitor import Cap
from online_bci.console.state import State
from online_bci.console.wording import for_the_page
from online_bci.engine.model import Model
from online_bci.errors import UserError, printable
from online_bci.profile import (
    BoardHeadset,
    Channels,
    Headset,
    Profile,
    SimulatedHeadset,
    StreamHeadset,
    check_key,
    load_profile,
    profile_path,
    same_person,
    save_profile,
)
from online_bci.toml_file import Place, read_toml


class Person:
    """Call all but `view` from the console's worker. The file may be edited at any time."""

    def __init__(self, state: State, name: str) -> None:
        self._state, self._folder = state, state.folder
        self._path = self._folder.path(profile_path(self._folder.root, name))
        self.name = self._folder.folder_of(self._path.stem)
        self._others = sorted(
            {path.stem for path in self._path.parent.glob("*.toml")} - {self.name}
        )
        self.profile = Profile()
        self.trouble: str | None = None  # why the profile cannot be read, written or used
        self._seen: dict[str, object] = {}
        self._model: dict[str, Any] | None = None
        self._other_headset: Headset | None = None

    def view(self) -> dict[str, Any]:
        profile, other = self.profile, self._other_headset
        return {
            "person": self.name,
            "others": self._others,
            "file": self._folder.name(self._path),
            "trouble": self.trouble,
            "headset": profile.headset and str(profile.headset),
            "other_headset": other and str(other),
            "named": bool(profile.channels.names),
            "model": self._model,
            "classes": profile.classes,
            "keys": profile.keys,
            "tap": profile.tap,
            "board": profile.choosing_board,
            "sitting_s": self._sitting_s(),
        }

    @property
    def classes(self) -> Sequence[str]:
        """The model's, since those are the commands that come; without one, the profile's."""
        return (self._model or {}).get("classes") or self.profile.classes

    def change(self, **changes: Any) -> None:
        profile = replace(load_profile(self._path), **changes)
        save_profile(self._path, profile)
        self.profile = profile
        self._describe_model()

    def open_model(self, name: str) -> Model:
        if not self._folder.path(name).exists():
            words = f"the model {name} is missing"
            if other := self._newest_own_model():
                file = self._folder.name(self._path)
                words += f'; to use the newest that is left, write model = "{other}" in {file}'
            raise UserError(words)
        return self._folder.model(name)

    def take_model(self, name: str) -> None:
        self.change(model=name, classes=self.open_model(name).classes)

    def owner_of(self, name: str, model: Model) -> str | None:
        return model.person or self._folder.person_of(name) or None

    def keep_headset(self) -> None:
        """Make the headset that is connected theirs, with its channels as they are now."""
        cap = self._state.source.connected().cap
        self.change(headset=self._headset_in_use(), channels=_channels_of(cap))

    @property
    def wears_own_headset(self) -> bool:
        own, used = self.profile.headset, self._headset_in_use()
        if isinstance(own, StreamHeadset) and isinstance(used, StreamHeadset):
            return Wanted(own.stream, own.host).matches(self._state.source.connected().stream)
        return used is not None and used == own

    def connect(self, days_on: int) -> bool:
        """Begin to connect their headset. False if it is a stream that nobody sends yet."""
        state, headset = self._state, self.profile.headset
        if isinstance(headset, BoardHeadset):
            state.connect_headset(headset.board, dict(headset.address), ",".join(headset.inputs))
        elif isinstance(headset, StreamHeadset):
            if not (stream := the_one(find_streams(Wanted(headset.stream, headset.host)))):
                return False
            state.disconnect()
            state.source.take_stream(stream)
        else:
            state.simulate(days_on)
        return True

    def name_channels(self) -> None:
        cap, channels = self._state.source.connected().cap, self.profile.channels
        if channels == Channels():
            return
        names = channels.names or cap.names
        if len(names) != len(cap.names) or not {*channels.eog, *channels.unused} <= set(names):
            raise UserError(
                f"the channels in {self._folder.name(self._path)} do not fit the {len(cap.names)} "
                "that this headset sends; name them again in Connect"
            )
        kinds = dict.fromkeys(channels.eog, "eog") | dict.fromkeys(channels.unused, "other")
        usual = ["eeg"] * len(names) if channels.names else cap.kinds
        self._state.name_channels(list(names), list(map(kinds.get, names, usual)))
        self._seen["channels"] = _channels_of(self._state.source.connected().cap)

    def follow(self, parts: Mapping[str, Any]) -> None:
        """Bring the profile up to date with its file, and with the `parts` of the page's view."""
        try:
            if self._is_new("file", _modified(self._path)) or self.trouble:
                self.profile = load_profile(self._path)
            self._follow_model(parts)  # first, as it goes by the age of the profile's file
            self._follow_headset()
            self._follow_budget(parts["budgets"].get(self.profile.model))
            self._describe_model()
            if self._is_new("checked", (self.profile, self.classes)) or self.trouble:
                self._check()
            self.trouble = None
        except UserError as error:
            self.trouble = self.in_words(error)
        self._describe_model()

    def in_words(self, error: object) -> str:
        """A message with its paths shortened to those within the folder."""
        return for_the_page(printable(str(error).replace(f"{self._folder.root}{os.sep}", "")))

    def _check(self) -> None:
        """Refuse now what would fail only later. The profile stays open to the page's changes."""
        profile = self.profile
        if isinstance(headset := profile.headset, BoardHeadset):
            with self._at(("headset", "board")):
                _check_board(headset)
        if profile.keys and not profile.choosing_board:
            for label, chord in profile.keys.items():
                with self._at(("keys", label)):
                    check_key(label, chord, self.classes)

    @contextmanager
    def _at(self, place: Place) -> Iterator[None]:
        try:
            yield
        except UserError as error:
            raise read_toml(self._path).error(place, str(error)) from error

    def _sitting_s(self) -> float | None:
        with suppress(UserError):  # no classes yet, or a pace that the sitting will refuse
            return self.profile.sitting.duration_s(self.classes)
        return None

    def _own_files(self) -> list[Path]:
        return list((self._folder.root / "models" / self.name).glob("*.bci"))

    def _newest_own_model(self) -> str | None:
        for path in sorted(self._own_files(), key=_modified, reverse=True):
            with suppress(UserError):
                name = self._folder.name(path)
                if same_person(self._folder.model(name).person or self.name, self.name):
                    return name
        return None

    def _is_new(self, what: str, value: object) -> bool:
        before, self._seen[what] = self._seen.get(what), value
        return value != before

    def _follow_model(self, parts: Mapping[str, Any]) -> None:
        for step in ("sitting", "calibration"):
            name = ((parts[step] or {}).get("result") or {}).get("model")
            if name and self._is_new(step, name) and self._may_take(name, made_now=True):
                self.take_model(name)
        # One from a terminal, or from another console. A profile saved since has had its say.
        since = 0.0
        if self.profile.model:
            since = max(_modified(self._path), _modified(self._folder.path(self.profile.model)))
        own = self._own_files()
        modified, path = max(((_modified(each), each) for each in own), default=(0.0, None))
        if path and modified > since and self._is_new("folder", (modified, path)):
            name = self._folder.name(path)
            if self._may_take(name, made_now=False):
                self.take_model(name)

    def _may_take(self, name: str, *, made_now: bool) -> bool:
        try:
            model = self.open_model(name)
        except UserError:
            return False
        profile, owner = self.profile, self.owner_of(name, model)
        # A model that names nobody may be a stranger's, so it can only be the first.
        if not (same_person(owner, self.name) if owner else profile.model is None):
            return False
        # A carer who tries the simulated person must not replace a real person's model.
        if model.scores.get("simulated") and profile.model and not self._on_simulated_model():
            return False
        # Copying a folder gives its files new times, in any order.
        return made_now or (model.date or "") >= ((self._model or {}).get("date") or "")

    def _on_simulated_model(self) -> bool:
        self._describe_model()
        return bool(self._model and self._model.get("simulated"))

    def _follow_headset(self) -> None:
        monitor, used = self._state.source.monitor, self._headset_in_use()
        self._other_headset = None
        if monitor is None or used is None:
            return
        channels = _channels_of(monitor.cap)
        # The names that come with a new connection may be those of whoever wore it last.
        recalled = self._is_new("monitor", monitor) and self.profile.channels != Channels()
        renamed = self._is_new("channels", channels) and channels.names and not recalled
        if self.wears_own_headset:
            if renamed:
                self.change(channels=channels)
        elif self.profile.headset is None or self.profile.model is None:
            self.keep_headset()
        else:  # it may be only a trial, so ask
            self._other_headset = used

    def _follow_budget(self, budget: float | None) -> None:
        if self._is_new("budget", budget) and budget not in (None, self.profile.false_per_minute):
            self.change(false_per_minute=budget)

    def _headset_in_use(self) -> Headset | None:
        source = self._state.source
        if source.person:
            return SimulatedHeadset()
        if source.headset_choice:
            options = bridge_options(*source.headset_choice)
            board, inputs = options.pop("board"), options.pop("channel_names")
            address = {f"--{flag}": value for flag, value in options.items()}
            return BoardHeadset(board, address, tuple(filter(None, inputs.split(","))))
        monitor = source.monitor
        return StreamHeadset(monitor.stream.name, monitor.stream.host) if monitor else None

    def _describe_model(self) -> None:
        if (name := self.profile.model) is None:
            self._model = self._seen["model"] = None
        elif self._is_new("model", (name, _modified(self._folder.root / name))):
            try:
                model = self.open_model(name)
                self._model = self._state.describe_model(name) | {
                    "name": name,
                    "owner": self.owner_of(name, model),
                    "date": model.date,
                    "simulated": bool(model.scores.get("simulated")),
                }
            except UserError as error:
                self._model = {"name": name, "trouble": self.in_words(error)}


def _check_board(headset: BoardHeadset) -> None:
    try:
        names = [board["name"] for board in headsets()]
    except UserError:  # without BrainFlow no board can be connected, and that step says so
        return
    if headset.board not in names:
        near = get_close_matches(headset.board.lower(), names, 1)
        advice = f"did you mean '{near[0]}'?" if near else f"use one of {', '.join(names)}"
        raise UserError(f"no headset is called '{headset.board}'; {advice}")
    bridge_options(headset.board, headset.address, "")


def _channels_of(cap: Cap) -> Channels:
    if not cap.notes.names:  # as the headset gives them
        return Channels()
    kinds = dict(zip(cap.names, cap.kinds, strict=True))
    eog, unused = ([name for name in kinds if kinds[name] == kind] for kind in ("eog", "other"))
    return Channels(cap.names, tuple(eog), tuple(unused))


def _modified(path: Path) -> float:
    with suppress(OSError):
        return path.stat().st_mtime
    return 0.0
