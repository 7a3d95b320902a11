"""The few operations on a folder of files that a store needs, each of them atomic."""

from __future__ import annotations

import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Folder:
    """A folder on a file system that all workers share. Keys are relative paths."""

    root: Path

    def __str__(self) -> str:
        return str(self.root)

    def zarr_store(self) -> Any:
        """What `zarr.open` takes."""
        return str(self.root)

    def read(self, key: str) -> bytes | None:
        """The content of a file, or None if there is none."""
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, content: bytes, *, replace: bool = True) -> bool:
        """Write a file whole or not at all. Without `replace`, returns False if it exists."""
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(content)
            if replace:
                partial.replace(path)
            else:
                _publish(partial, path)
        except FileExistsError:
            return False
        finally:
            partial.unlink(missing_ok=True)
        return True

    def names(self, key: str = "") -> list[str]:
        """What a subfolder holds, apart from unfinished writes. A plain file holds itself."""
        try:
            return [path.name for path in (self.root / key).iterdir() if path.suffix != ".partial"]
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            return [(self.root / key).name]

    def remove(self, key: str) -> None:
        """Delete a file or a subfolder, if it exists."""
        path = self.root / key
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def open_folder(location: str | os.PathLike[str]) -> Folder:
    """The folder at a path. It is made absolute, since workers run elsewhere."""
    return Folder(Path(location).expanduser().absolute())


def _publish(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        with path.open("xb") as file:
            file.write(partial.read_bytes())
