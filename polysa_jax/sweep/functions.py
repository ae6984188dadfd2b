"""This module imports a user's function that makes problems, calls it, and sends it to the workers."""

from __future__ import annotations

import contextlib
import functools
import importlib
import inspect
import site
import sys
import sysconfig
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.problem import Problem

FORMS = (
    "a sweep takes a JAX function f(key, **values) that returns one traced.Problem, "
    "or a host function f(rng, count, **values) that returns a Batch of count problems"
)
FORMS_FOR_A_MODEL = (
    "`given` must be a function f(rng, count, **values) that returns the parameters of count scenarios, "
    "or a JAX function f(key, **values) that returns those of one"
)
_registry = threading.Lock()


def names_a_function(spec: Any) -> bool:
    """Say whether this is a function or `module:function`, as opposed to a family."""
    return callable(spec) or (isinstance(spec, str) and ":" in spec)


def _imported(spec: str) -> Any:
    """Import `module:function` or `file.py:function`. The file's folder, or else the current one, is searched too."""
    place, _, name = spec.strip().rpartition(":")
    is_file = place.endswith(".py")
    if is_file and not Path(place).is_file():
        raise InputError(f"there is no file {place!r}")
    folder, module_name = (Path(place).resolve().parent, Path(place).stem) if is_file else (Path.cwd(), place)
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"{place!r} cannot be imported: {type(error).__name__}: {error}") from error
    if is_file and Path(getattr(module, "__file__", None) or "").resolve() != Path(place).resolve():
        raise InputError(f"another module is called {module_name} already: rename {place!r}")
    function: Any = module
    for part in name.split("."):
        function = getattr(function, part, None)
    if not callable(function):
        raise InputError(f"{place!r} has no function {name!r}")
    return function


def _is_installed(module: Any) -> bool:
    roots = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return not (file := getattr(module, "__file__", None)) or any(map(Path(file).is_relative_to, roots))


@contextlib.contextmanager
def _sent_whole(module: Any) -> Iterator[None]:
    """Pickle the user's module by value, since a worker on another machine has only the installed packages."""
    import cloudpickle

    with _registry:
        if _is_installed(module) or module.__name__ in cloudpickle.list_registry_pickle_by_value():
            yield
            return
        cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            cloudpickle.unregister_pickle_by_value(module)


class UserFunction:
    """A `UserFunction` wraps a function that makes problems.

    A copy in another process equals the original, so that a worker compiles the function once for all its tasks.
    """

    def __init__(self, spec: Callable[..., Any] | str, model: Problem | None = None) -> None:
        """With a `model`, the function draws the values of its parameters."""
        self.model, self.forms = model, FORMS if model is None else FORMS_FOR_A_MODEL
        self.function = inner = _imported(spec) if isinstance(spec, str) else spec
        while isinstance(inner, functools.partial):
            inner = inner.func
        named = inner if hasattr(inner, "__qualname__") else type(inner)
        self.module, self.token = named.__module__, uuid.uuid4()
        self.name = f"{self.module}:{named.__qualname__}"
        try:
            self.on_device = "count" not in inspect.signature(self.function).parameters
        except (TypeError, ValueError):
            raise InputError(f"the parameters of {self.name} cannot be read; {self.forms}") from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self.token == other.token

    def __hash__(self) -> int:
        return hash(self.token)

    def call(self, randomness: Any, **arguments: Any) -> Any:
        """Call the function, and turn whatever it raises into an InputError that says which call it was."""
        try:
            inspect.signature(self.function).bind(randomness, **arguments)
        except TypeError as error:
            raise InputError(f"{self.name} does not fit the grid: {error}; {self.forms}") from None
        try:
            return self.function(randomness, **arguments)
        except Exception as error:
            values = "".join(f", {name}={value!r}" for name, value in arguments.items())
            call = f"{self.name}({'key' if self.on_device else 'rng'}{values})"
            hint = f"; {self.forms}" if self.on_device and isinstance(error, AttributeError) else ""
            raise InputError(f"{call} raised {type(error).__name__}: {shorten(str(error), 400)}{hint}") from error

    @functools.cached_property
    def pickled(self) -> bytes:
        """Return the pickled function, or raise InputError if it cannot leave this process.

        These bytes are never stored.
        """
        import cloudpickle

        try:
            with _sent_whole(sys.modules.get(self.module)):
                return cloudpickle.dumps(self.function)
        except Exception as error:
            raise InputError(f"{self.name} cannot be sent to other processes ({error}): use workers=1") from error

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("module", "token", "name", "on_device", "model", "forms", "pickled")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        import cloudpickle

        vars(self).update(state, function=cloudpickle.loads(state["pickled"]))
