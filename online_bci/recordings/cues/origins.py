"""Choosing among the marker streams, trigger channels and columns of a file."""

from collections.abc import Sequence
from dataclasses import replace

from online_bci.recordings.channels import list_names
from online_bci.recordings.opened_file import Source, refusal


def with_chosen_origins(sources: Sequence[Source], wanted: str | None) -> list[Source]:
    """Keep the marks from the origins that `--markers` names. Files with none use their default."""
    present = list(dict.fromkeys(mark.origin for source in sources for mark in source.marks))
    names = [wanted] if wanted in present else [n.strip() for n in (wanted or "").split(",")]
    if wanted and sources and (absent := [name for name in names if name not in present]):
        found = list_names([f"'{origin}'" for origin in present if origin])
        way_out = f"give --markers one of {found}" if found else "leave out --markers"
        raise refusal(sources[0].name, f"has no markers from '{absent[0]}'; {way_out}")
    return [_chosen(source, set(names) if wanted else set()) for source in sources]


def _chosen(source: Source, wanted: set[str]) -> Source:
    present = {mark.origin for mark in source.marks}
    kept = present & wanted or present - {*source.spare_origins} or present
    marks = [mark for mark in source.marks if mark.origin in kept]
    zeros = [mark for mark in source.zero_marks if mark.origin in kept]
    return replace(source, marks=marks, zero_marks=zeros, origins_chosen=bool(present & wanted))
