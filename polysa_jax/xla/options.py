"""This module names the settings of a run that the array programs and their launching depend on."""

from __future__ import annotations

from typing import Protocol

from polysa_jax.methods import Method
from polysa_jax.model.budget import Budget


class XlaOptions(Protocol):
    """The array programs read these settings. `solvers.settings.Settings` has them, and says what they mean."""

    @property
    def method(self) -> Method: ...
    @property
    def budget(self) -> Budget: ...
    @property
    def seed(self) -> int: ...
    @property
    def precision(self) -> str: ...
    @property
    def device(self) -> str | None: ...
    @property
    def checks_on_host(self) -> bool: ...
    @property
    def chunk_size(self) -> int | None: ...
    @property
    def alone(self) -> bool: ...
