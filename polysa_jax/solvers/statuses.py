"""This module defines arrays of statuses, which compare with the statuses' names as well as with their numbers."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.errors import InputError, shorten
from polysa_jax.proof.outcome import Status

if TYPE_CHECKING:
    from jaxtyping import Bool, Int, Shaped

_CODES = {str(kind): int(kind) for kind in Status}


def _coded(value: Any) -> Any:
    """Return the numbers for a name or for an array of names. Anything else stays as it is."""
    if not isinstance(value, str | list | tuple | np.ndarray) or np.asarray(value).dtype.kind not in "UO":
        return value
    words = np.asarray(value, object)
    if strangers := [word for word in words.flat if isinstance(word, str) and word not in _CODES]:
        raise InputError(f"{shorten(strangers[0])!r} is not a status: those are {', '.join(map(repr, _CODES))}")
    return np.array([_CODES.get(word, word) for word in words.flat]).reshape(words.shape)


def _by_name_too(relation: Callable[[Any, Any], Any]) -> Any:
    return lambda self, other: relation(np.asarray(self), _coded(other))


class StatusCode(np.int8):
    """A `StatusCode` is one entry of a `StatusArray`, and compares with names too."""

    __eq__, __ne__ = _by_name_too(operator.eq), _by_name_too(operator.ne)
    __hash__ = np.int8.__hash__

    def __repr__(self) -> str:
        return repr(np.int8(int(self)))


class StatusArray(np.ndarray):
    """This array of `Status` numbers compares with names too. In plain NumPy, `== "sat"` would count nothing."""

    __eq__, __ne__ = _by_name_too(operator.eq), _by_name_too(operator.ne)

    def __getitem__(self, index: Any) -> Any:
        picked = super().__getitem__(index)
        return StatusCode(picked) if type(picked) is np.int8 else picked

    def __contains__(self, value: Any) -> bool:
        return bool((self == value).any())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)  # what is computed from statuses is no status

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function in (np.isin, np.array_equal):
            return function(*(np.asarray(_coded(one)) for one in arguments[:2]), *arguments[2:], **keywords)
        return super().__array_function__(function, types, arguments, keywords)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class WithStatuses:
    """This base gives masks and counts to a result that has an array of statuses."""

    status: Any

    def __post_init__(self) -> None:
        if isinstance(self.status, np.ndarray):  # JAX also builds a pytree from tracers and placeholders
            object.__setattr__(self, "status", self.status.view(StatusArray))

    @property
    def sat(self) -> Bool[np.ndarray, " B"]:
        """Mark the problems that have a checked solution."""
        return self.status == Status.SAT

    @property
    def unsat(self) -> Bool[np.ndarray, " B"]:
        """Mark the problems that are proved to have no solution."""
        return self.status == Status.UNSAT

    @property
    def unknown(self) -> Bool[np.ndarray, " B"]:
        """Mark the problems that are not decided."""
        return self.status == Status.UNKNOWN

    @property
    def counts(self) -> dict[str, int]:
        """Count the problems that have each status, by its name."""
        return {"sat": int(self.sat.sum()), "unsat": int(self.unsat.sum()), "unknown": int(self.unknown.sum())}


def status_names(status: Int[np.ndarray, " B"]) -> Shaped[np.ndarray, " B"]:
    """Return the name of each status."""
    return np.array(list(_CODES))[status]
