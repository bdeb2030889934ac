"""The decoders by name."""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import cast

from online_bci.decoders.protocol import Method
from online_bci.errors import UserError, printable


@dataclass(frozen=True)
class Entry:
    module: str  # under online_bci.decoders
    options: tuple[str, ...] = ()  # the fields of DecoderSettings that it reads
    extra: str | None = None  # the package extra that it needs
    quick: bool = False  # it fits in seconds, so a sitting can refit it between two trials


DEFAULT_DECODER = "fbcsp"
ESTIMATOR = "estimator"  # the decoder's name in a model that holds a user's own estimator
DECODERS = {
    "fbcsp": Entry("fbcsp", ("multiclass", "selector"), quick=True),
    "riemann": Entry("riemann.adaptive", quick=True),
    "auto": Entry("auto", quick=True),
    "csp": Entry("csp", ("multiclass",), quick=True),
    "csp-swlda": Entry("csp_swlda", ("classifier",), "published"),
    "fsde": Entry("fsde", (), "published"),
    "ica-cwt-cnn": Entry("ica_cwt_cnn", ("ica", "network"), "cnn"),
}
_EXTRAS = {None: (), "published": ("antropy", "pywt"), "cnn": ("torch",)}


def method_named(name: str) -> Method:
    """Import a decoder's module, or say what is missing."""
    if name not in DECODERS:
        raise UserError(
            f"no decoder is called '{printable(name)}'; use {', '.join(DECODERS)}, "
            "or MODULE:FACTORY for your own estimator"
        )
    entry = DECODERS[name]
    if not all(find_spec(module) for module in _EXTRAS[entry.extra]):
        raise UserError(
            f"the {name} decoder needs the '{entry.extra}' extra; "
            f'in the online-bci folder, run: pip install ".[{entry.extra}]"'
        )
    return cast(Method, import_module(f"online_bci.decoders.{entry.module}"))
