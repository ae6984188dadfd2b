"""This module keeps a sweep's folder: a manifest, a lock, and Parquet parts that are each whole or absent."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from polysa_jax.formats.text import replacing
from polysa_jax.model.errors import InputError, shorten, warn
from polysa_jax.sweep.integrity import Contents, tally_if_whole
from polysa_jax.sweep.part import Part, Span

FORMAT = "polysa-sweep"
MANIFEST = "_manifest.json"
"""Parquet readers skip names that start with `_` or `.`, so the folder opens as one table."""
_PART = re.compile(r"part-(\d{5})-(\d{12})-(\d{12})\.parquet")
_MOST_NAMED = 10
"""A warning lists no more damaged parts than this."""


def _version(settings: dict[str, Any]) -> int:
    """Return 2 for a sweep with functions or an objective, and else 1, which every release can read.

    A sweep that has neither stays readable for every release.
    """
    return 2 if "problems" in settings or "objective" in settings else 1


def warn_of_damage(parts: Sequence[Path], consequence: str) -> None:
    if parts:
        names = ", ".join(path.name for path in parts[:_MOST_NAMED]) + ", …" * (len(parts) > _MOST_NAMED)
        warn(f"{len(parts):,} damaged part(s) in {parts[0].parent} will be {consequence}: {names}")


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest: dict[str, Any] = {}
        self.tallies: dict[Span, dict[str, Any]] = {}

    def error(self, cause: str) -> InputError:
        return InputError(cause, file=str(self.folder))

    def path(self, span: Span) -> Path:
        return self.folder / f"part-{span.point:05}-{span.start:012}-{span.stop:012}.parquet"

    @property
    def releases(self) -> set[str]:
        """Return the releases of this package that have written rows."""
        return {one["versions"]["polysa_jax"] for one in self.manifest["environments"]}

    @property
    def drawn_on(self) -> set[str]:
        """Return the devices that drew a JAX function's problems. Release 0.6.0 drew them where it solved them."""
        names = (one.get("drawn_on") or one["devices"][0] for one in self.manifest["environments"])
        return {str(name).replace("native kernel", "cpu") for name in names}

    def _checked(self, span: Span) -> tuple[bytes, dict[str, Any] | None]:
        """Return a part's file, and its counts unless it is damaged."""
        settings = self.manifest["settings"]
        if span.point >= len(settings["points"]) or not span.start < span.stop <= settings["count"]:
            raise self.error(f"{self.path(span).name} belongs to another sweep")
        contents = Contents(range(span.start, span.stop), {**settings["points"][span.point], "seed": settings["seed"]})
        try:
            return (data := self.path(span).read_bytes()), tally_if_whole(data, contents)
        except OSError:
            return b"", None

    def rows(self, span: Span) -> Any:
        """Return one part's rows as a pyarrow table.

        The part is checked again, since it may have changed on the disk.
        """
        import pyarrow as pa
        import pyarrow.parquet as pq

        data, tally = self._checked(span)
        if tally is None:
            raise self.error(f"{self.path(span).name} is damaged or missing: run the sweep again to redo it")
        return pq.read_table(pa.BufferReader(data)).replace_schema_metadata()

    def load(self) -> list[Path]:
        """Read the manifest and check the parts, and return those that are damaged."""
        try:
            self.manifest = json.loads((self.folder / MANIFEST).read_bytes())
            if (self.manifest["format"], self.manifest["version"]) != (
                FORMAT,
                _version(self.manifest.get("settings", {})),
            ):
                raise self.error(f"sweep version {self.manifest['version']!r} is not known to this release")
            _ = [self.manifest["settings"][key] for key in ("points", "count", "seed")], self.releases
            if self.block_hashes is not None:
                pairs = zip(self.manifest["settings"]["problems"], self.block_hashes, strict=True)
                _ = [int(number) for _, hashes in pairs for number in hashes]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise self.error(f"{MANIFEST} is missing or damaged ({shorten(repr(error))})") from None
        damaged = []
        for path in sorted(self.folder.glob("part-*.parquet")):
            if match := _PART.fullmatch(path.name):
                span = Span(*map(int, match.groups()))
                if (tally := self._checked(span)[1]) is not None:
                    self.tallies[span] = tally
                else:
                    damaged.append(path)
        return damaged

    @contextlib.contextmanager
    def writing(self, settings: dict[str, Any]) -> Iterator[None]:
        """Be the folder's only writer. The system releases the lock when a process dies."""
        import filelock

        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.folder / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            raise self.error("another sweep is writing to this folder") from None
        except OSError as error:
            raise self.error(f"cannot be used as a folder: {error.strerror or error}") from None
        with lock:
            if (self.folder / MANIFEST).exists():
                damaged = self.load()
                self._require_same(settings)
                warn_of_damage(damaged, "set aside and redone")
                for path in damaged:
                    path.replace(path.with_name(f".{path.name}.damaged"))
            elif any(self.folder.glob("*.parquet")):
                raise self.error("this folder holds Parquet files but no sweep; choose another")
            else:
                self.manifest = {
                    "format": FORMAT,
                    "version": _version(settings),
                    "settings": settings,
                    "environments": [],
                }
                self._write_manifest()
            for leftover in self.folder.glob(".part-*.partial"):
                leftover.unlink()
            yield

    def _require_same(self, settings: dict[str, Any]) -> None:
        old = self.manifest["settings"]
        pairs = [(old, settings), *zip(old["points"], settings["points"], strict=False)]
        changes = [
            (key, a.get(key), b.get(key)) for a, b in pairs for key in b | a if key not in ("points", "problems")
        ]
        changes.append(("grid size", len(old["points"]), len(settings["points"])))
        for key, was, now in changes:
            if was != now:
                change = f"{key} was {shorten(str(was))}, and is now {shorten(str(now))}"
                raise self.error(f"it holds a sweep with other settings ({change}); choose another")
        for point, was, now in zip(old["points"], old.get("problems", ()), settings.get("problems", ()), strict=False):
            if was != now:
                cause = "JAX's 64-bit setting has changed" if was["x64"] != now["x64"] else "it may have been edited"
                raise self.error(f"{point['function']} made other problems for this sweep ({cause}); choose another")

    def _write(self, path: Path, data: bytes) -> None:
        try:
            with replacing(path) as file:
                file.write(data)
        except OSError as error:
            raise self.error(
                f"{path.name} cannot be written: {error.strerror or error}. Finished parts are kept; run again to go on"
            ) from None

    def _write_manifest(self) -> None:
        self._write(self.folder / MANIFEST, json.dumps(self.manifest, indent=1).encode())

    @property
    def block_hashes(self) -> list[dict[str, str]] | None:
        """Return the hashes of some blocks by their numbers, for each point of a function's sweep.

        Release 0.6.0 kept none.
        """
        return self.manifest.get("block_hashes")

    def keep_block_hashes(self, hashes: list[dict[str, str]]) -> None:
        self.manifest["block_hashes"] = hashes
        self._write_manifest()

    def add(self, span: Span, part: Part) -> None:
        if part.environment not in self.manifest["environments"]:
            self.manifest["environments"].append(part.environment)
            self._write_manifest()
        self._write(self.path(span), part.data)
        self.tallies[span] = part.tally

    def remove(self, span: Span) -> None:
        """Drop a part, so that its problems are solved again."""
        self.path(span).unlink(missing_ok=True)
        del self.tallies[span]

    def gaps(self) -> list[Span]:
        settings = self.manifest["settings"]
        reached, gaps = [0] * len(settings["points"]), []
        ends = (Span(point, settings["count"], settings["count"]) for point in range(len(reached)))
        for point, start, stop in sorted([*self.tallies, *ends]):
            if start < reached[point]:
                raise self.error(f"{self.path(Span(point, start, stop)).name} overlaps or belongs to another sweep")
            gaps += [Span(point, reached[point], start)] * (start > reached[point])
            reached[point] = stop
        return gaps
