"""From what a user gives as the decoder to an estimator: importing it, and checking its kind."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from online_bci.decoders.estimator import Estimator, cause_of
from online_bci.decoders.registry import DECODERS, method_named
from online_bci.errors import UserError, printable

_EXPECTED = (
    "a scikit-learn estimator is expected, with fit and either predict_proba or decision_function, "
    "that takes epochs × channels × samples"
)


def estimator_for(decoder: object) -> Estimator | None:
    """The estimator that `decoder` is, or names as MODULE:FACTORY. None for one of our decoders."""
    if not isinstance(decoder, str):
        return _checked(decoder, "the decoder is")
    if decoder in DECODERS or not (":" in decoder or decoder.endswith(".py")):
        method_named(decoder)
        return None
    text = printable(decoder)
    place, _, name = decoder.rpartition(":")  # a path on Windows has a colon of its own
    if not (place and name.isidentifier()):
        raise UserError(
            f"{text}: name the function that returns the estimator, as in "
            "--decoder MODULE:FACTORY or --decoder FILE.py:FACTORY"
        )
    is_file = place.endswith(".py") or "/" in place or "\\" in place
    path = Path(place).expanduser().absolute()
    with _searching(path.parent if is_file else Path.cwd()), redirect_stdout(sys.stderr):
        try:
            module = _run_file(path) if is_file else import_module(place)
        except (Exception, SystemExit) as error:  # foreign code can fail in any way
            cause = error if isinstance(error, UserError) else cause_of(error)
            raise UserError(
                f"{text}: cannot be imported ({cause}); MODULE:FACTORY takes a Python file, or a "
                "module that is installed or in the current folder"
            ) from error
        if not hasattr(module, name):
            raise UserError(
                f"{text}: {printable(place)} has no '{name}'; a function that returns the "
                "estimator is expected after the colon"
            )
        made = getattr(module, name)
        if isinstance(made, type) or (callable(made) and not hasattr(made, "fit")):
            try:
                made = made()
            except (Exception, SystemExit) as error:
                remedy = "it must take no arguments, and return the estimator"
                if isinstance(error, ImportError):
                    remedy = "install that module, or put its folder on PYTHONPATH"
                raise UserError(f"{text}: raised {cause_of(error)}; {remedy}") from error
    return _checked(made, f"{text}: gives")


def _checked(estimator: object, subject: str) -> Estimator:
    if isinstance(estimator, type):
        name = estimator.__name__
        raise UserError(f"{subject} the class {name}, and not {name}(); {_EXPECTED}")
    scores = hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")
    if not (hasattr(estimator, "fit") and scores):
        kind = "None" if estimator is None else f"an object of type {type(estimator).__name__}"
        if isinstance(steps := getattr(estimator, "steps", None), list) and steps:
            kind = f"a pipeline whose last step, {type(steps[-1][-1]).__name__}, gives no scores"
        raise UserError(f"{subject} {kind}; {_EXPECTED}")
    return estimator


@contextmanager
def _searching(folder: Path) -> Iterator[None]:
    """Only for a while, so that no file there can stand in for a library that we import later."""
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.path.remove(str(folder))


def _run_file(path: Path) -> ModuleType:
    """Under its own name, by which a model refers to the classes in it."""
    spec = spec_from_file_location(path.stem, path)
    if not (path.is_file() and spec and spec.loader):
        raise UserError("there is no such Python file")
    module = module_from_spec(spec)
    known = sys.modules.get(path.stem)
    rival = getattr(known, "__spec__", None) or (path.stem.isidentifier() and find_spec(path.stem))
    if rival and Path(rival.origin or "").resolve() != path.resolve():
        raise UserError(f"another module is called {printable(path.stem)}, so rename the file")
    if known:
        return known
    sys.modules[path.stem] = module
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[path.stem]
        raise
    return module
