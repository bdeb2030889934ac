"""A trained model's provenance: its recordings, event codes and history of sittings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from online_bci.engine.model import Model

_MOST_KEPT = 1000  # sittings, and sources


@dataclass(frozen=True)
class Provenance:
    sources: tuple[dict[str, Any], ...] = ()
    events: dict[str, str] = field(default_factory=dict)
    history: tuple[dict[str, Any], ...] = ()

    @classmethod
    def of(cls, start: Model | None) -> "Provenance":
        return cls(start.sources, start.events, start.history) if start else cls()

    def after(
        self, sources: Sequence[dict[str, Any]], events: Mapping[str, str], sitting: dict[str, Any]
    ) -> "Provenance":
        """With one more sitting."""
        return Provenance(
            (*self.sources, *sources)[-_MOST_KEPT:],
            {**self.events, **events},
            (*self.history, sitting)[-_MOST_KEPT:],
        )

    def given_to(self, model: Model) -> Model:
        return replace(model, sources=self.sources, events=self.events, history=self.history)
