"""The few atomic operations that we need of storage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


class Folder(ABC):
    """A place that all workers share. Keys are relative paths."""

    @abstractmethod
    def zarr_store(self) -> Any:
        """What `zarr.open` takes."""

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """The content of a file, or None if there is none."""

    @abstractmethod
    def read_range(self, key: str, start: int, stop: int) -> Any:
        """A buffer with part of a file that must exist."""

    @abstractmethod
    def write(self, key: str, content: Any, *, replace: bool = True) -> bool:
        """Write a buffer whole or not at all. Without `replace`, returns False if the file exists."""

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """What a subfolder holds, apart from unfinished writes."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Delete a file or a subfolder, if it exists."""

    def prune(self, key: str) -> None:  # noqa: B027
        """Delete a subfolder and those above it as far as they are empty, where empty folders exist."""

    def sweep(self, key: str) -> None:  # noqa: B027
        """Delete the unfinished writes that killed processes left in a subfolder, where there can be any."""

    def free_bytes(self) -> int | None:
        """None where there is no limit to know."""
        return None

    def patiently(self, operation: Callable[[], Result]) -> Result:
        """Run an `operation` on this storage that is safe to repeat, repeating it through faults that may pass."""
        return operation()
