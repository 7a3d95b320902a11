"""Folders on a disk, which may be shared."""

from __future__ import annotations

import errno
import os
import shutil
import stat
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

from tiledinterp.folders.base import FileState, Folder, Range

_ATTEMPTS = 20  # to write or delete, since another process may be clearing or filling the same folder
_SHARED = stat.S_ISGID | stat.S_IWGRP
_making = threading.RLock()


@dataclass(frozen=True)
class LocalFolder(Folder):
    """A folder of the file system."""

    root: Path

    def __str__(self) -> str:
        return str(self.root)

    def zarr_store(self) -> Any:
        return self.root

    def read(self, key: str) -> bytes | None:
        attempts = iter(range(1, _ATTEMPTS))
        while True:
            try:
                return (self.root / key).read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                return None
            except OSError as error:
                # NFS and Windows fail on a file that is just being replaced, as a lease often is.
                may_pass = error.errno == (errno.EACCES if os.name == "nt" else errno.ESTALE)
                if not (may_pass and next(attempts, 0)):
                    raise

    def read_ranges(self, ranges: Sequence[Range]) -> list[Any]:
        buffers = []
        for key, own in groupby(ranges, attrgetter("key")):
            with (self.root / key).open("rb") as file:
                for _, start, stop in own:
                    file.seek(start)
                    buffers.append(file.read(stop - start))
        return buffers

    def state(self, key: str) -> FileState | None:
        try:
            found = (self.root / key).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        # Hosts that share a disk agree on these. A copy can keep the first, but not the others.
        version = f"{found.st_mtime_ns} {found.st_ctime_ns} {found.st_ino}"
        return None if stat.S_ISDIR(found.st_mode) else FileState(found.st_size, version)

    def files_below(self, key: str) -> dict[str, FileState]:
        paths = (Path(folder, name) for folder, _, names in walk(self.root / key, follow_links=True) for name in names)
        keys = [path.relative_to(self.root).as_posix() for path in paths]
        return {key: state for key in keys if (state := self.state(key))}

    def write(self, key: str, content: Any, *, replace: bool = True) -> bool:
        for _ in range(_ATTEMPTS - 1):
            with suppress(FileNotFoundError):
                return self._write(self.root / key, content, replace)
        return self._write(self.root / key, content, replace)

    def _write(self, path: Path, content: Any, replace: bool) -> bool:
        _make_folder(path.parent)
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
        try:
            return [path.name for path in (self.root / key).iterdir() if path.suffix != ".partial"]
        except FileNotFoundError:
            return []
        except NotADirectoryError:  # a plain file is in the way
            return [(self.root / key).name]

    def exists(self, key: str) -> bool:
        return (self.root / key).exists()

    def remove(self, key: str) -> None:
        for _ in range(_ATTEMPTS - 1):
            with suppress(_RefilledError):
                return _delete(self.root / key)
        return _delete(self.root / key)

    def unremovable(self, key: str) -> str | None:
        path = self.root / key
        if not os.path.lexists(path):
            return None
        filled = (folder for folder, folders, names in walk(path) if folders or names)
        return next((one for one in chain([str(path.parent)], filled) if not os.access(one, os.W_OK | os.X_OK)), None)

    def prune(self, key: str) -> None:
        for part in (Path(key), *Path(key).parents):
            with suppress(OSError):
                (self.root / part).rmdir()

    def sweep(self, key: str) -> None:
        for folder, _, names in walk(self.root / key):
            for name in names:
                if name.endswith(".partial"):
                    Path(folder, name).unlink(missing_ok=True)

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(path for path in (self.root, *self.root.parents) if path.exists())).free


def walk(root: Path, follow_links: bool = False) -> Iterator[tuple[str, list[str], list[str]]]:
    """Do what `os.walk` does, but raise for a folder that cannot be read, and visit a linked folder only once."""

    def check(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            raise error

    visited = set()
    for folder, folders, names in os.walk(root, onerror=check, followlinks=follow_links):
        if (target := os.path.realpath(folder) if follow_links else folder) in visited:
            folders.clear()
            continue
        visited.add(target)
        folders.sort()
        yield folder, folders, names


def _make_folder(path: Path) -> None:
    """Make a folder and its parents. Within a team's folder the team may write to it, as workers must be able to.

    A team's folder is one that its group may write to, with the setgid bit and without the sticky bit.
    """
    with _making:  # a thread that saw a new parent before its mode was set would not take it for a team's
        if path.is_dir() or path == path.parent:
            return
        _make_folder(path.parent)
        with suppress(FileExistsError):
            path.mkdir()
            if path.parent.stat().st_mode & (_SHARED | stat.S_ISVTX) == _SHARED:
                with suppress(PermissionError):  # some network disks have fixed modes
                    path.chmod(stat.S_IMODE(path.stat().st_mode) | stat.S_IRWXG)


class _RefilledError(OSError):
    """A late task has written into a folder while it was being deleted."""


def _delete(path: Path) -> None:
    def check(_: object, place: str, raised: Any) -> None:
        error = raised[1]
        if not isinstance(error, FileNotFoundError):  # another run may be deleting it too
            kind = _RefilledError if error.errno == errno.ENOTEMPTY else OSError
            raise kind(error.errno, error.strerror, os.fspath(place))

    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, onerror=check)
    else:
        path.unlink(missing_ok=True)


def _publish(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        with path.open("xb") as file:
            file.write(partial.read_bytes())
