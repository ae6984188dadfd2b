"""This module lets pandas and SciPy's sparse matrices stand on the left of an array of expressions.

Python asks the left operand first, and their products never give way to the right one: they turn it into a plain array.
So those methods are wrapped, once their module is imported, to step aside for our arrays. All else is left as it is.
"""

from __future__ import annotations

import functools
import sys
from typing import Any


def _step_aside(owner: type, name: str, kind: type) -> None:
    original = getattr(owner, name)

    @functools.wraps(original)
    def method(self: Any, other: Any) -> Any:
        return other.__rmatmul__(self) if isinstance(other, kind) else original(self, other)  # type: ignore[attr-defined]

    setattr(owner, name, method)


@functools.cache
def install(kind: type) -> None:
    """Make `matrix @ array` call the `__rmatmul__` of this kind of array. Neither library is imported for it."""
    import wrapt

    def in_pandas(pandas: Any) -> None:
        for owner in (pandas.DataFrame, pandas.Series):
            _step_aside(owner, "dot", kind)  # `@` calls this

    def in_scipy(_: Any) -> None:
        # All sparse formats have this base, and both `@` and the `*` of the older matrices end in this method.
        base = getattr(sys.modules.get("scipy.sparse._base"), "_spbase", None)
        for name in ("_matmul_dispatch", "__matmul__"):
            if hasattr(base, name):
                _step_aside(base, name, kind)  # type: ignore[arg-type]

    wrapt.register_post_import_hook(in_pandas, "pandas")
    wrapt.register_post_import_hook(in_scipy, "scipy.sparse")
