"""Files on a shared disk or in an object store, behind the few atomic operations that we need."""

from __future__ import annotations

import fnmatch
import glob
import io
import json
import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

from tiledinterp.errors import InputError, import_extra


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


def open_folder(location: str | os.PathLike[str]) -> Folder:
    """The folder at a path or URL. A path is made absolute, since workers run elsewhere."""
    if is_url(location):
        return ObjectFolder(*_split_url(str(location)))
    return LocalFolder(Path(location).expanduser().absolute())


def is_url(location: object) -> bool:
    """Whether `location` names something in an object store."""
    return isinstance(location, str) and re.match(r"\w{2,}://", location) is not None


def open_file(location: str) -> IO[bytes]:
    """Open a path or URL for reading."""
    return (
        io.BufferedReader(_ObjectFile(*_split_url(location)), 2**20) if is_url(location) else Path(location).open("rb")
    )


def find_files(pattern: str) -> list[str]:
    """The files that a path, URL or glob pattern names. A folder stands for the Parquet files below it."""
    if not is_url(pattern):
        path = Path(pattern).expanduser()
        if path.is_dir() and not {"zarr.json", ".zgroup"} & set(LocalFolder(path).names()):
            return sorted(map(str, path.rglob("*.parquet")))
        return [str(path)] if path.exists() else sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
    bucket, key = _split_url(pattern)
    if key.endswith(".zarr") and open_folder(pattern).names():
        return [f"{bucket}/{key}"]
    if not (wildcard := re.search(r"[*?[]", key)):
        with suppress(FileNotFoundError), _translated(pattern):
            return [f"{bucket}/{_client(bucket).head(key)['path']}"]
    prefix = key[: wildcard.start()].rpartition("/")[0] if wildcard else key
    with _translated(pattern):
        found = [entry["path"] for entry in _client(bucket).list(prefix).collect()]
    return sorted(f"{bucket}/{path}" for path in fnmatch.filter(found, key if wildcard else "*.parquet"))


@dataclass(frozen=True)
class LocalFolder(Folder):
    """A folder of the file system."""

    root: Path

    def __str__(self) -> str:
        return str(self.root)

    def zarr_store(self) -> Any:
        return self.root

    def read(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_range(self, key: str, start: int, stop: int) -> Any:
        with (self.root / key).open("rb") as file:
            file.seek(start)
            return file.read(stop - start)

    def write(self, key: str, content: Any, *, replace: bool = True) -> bool:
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
        try:
            return [path.name for path in (self.root / key).iterdir() if path.suffix != ".partial"]
        except FileNotFoundError:
            return []
        except NotADirectoryError:  # a plain file is in the way
            return [(self.root / key).name]

    def remove(self, key: str) -> None:
        path = self.root / key
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)  # another run may be at the same work
        else:
            path.unlink(missing_ok=True)

    def prune(self, key: str) -> None:
        for part in (Path(key), *Path(key).parents):
            with suppress(OSError):
                (self.root / part).rmdir()


def _publish(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        with path.open("xb") as file:
            file.write(partial.read_bytes())


@dataclass(frozen=True)
class ObjectFolder(Folder):
    """A prefix in a bucket. It holds no credentials: each process finds its own, in its environment."""

    bucket: str
    prefix: str

    def __str__(self) -> str:
        return f"{self.bucket}/{self.prefix}"

    def zarr_store(self) -> Any:
        from zarr.storage import ObjectStore

        return ObjectStore(_client(str(self)))

    def read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError), _translated(str(self)):
            return bytes(_client(str(self)).get(key).bytes())
        return None

    def read_range(self, key: str, start: int, stop: int) -> Any:
        with _translated(str(self)):
            return _client(str(self)).get_range(key, start=start, end=stop)

    def write(self, key: str, content: Any, *, replace: bool = True) -> bool:
        with suppress(FileExistsError), _translated(str(self)):
            _client(str(self)).put(key, bytes(content), mode="overwrite" if replace else "create")
            return True
        return False

    def names(self, key: str = "") -> list[str]:
        with _translated(str(self)):
            found = _client(str(self)).list_with_delimiter(key or None)
        return [path.rpartition("/")[2] for path in [*found["common_prefixes"], *(o["path"] for o in found["objects"])]]

    def remove(self, key: str) -> None:
        with _translated(str(self)):
            client = _client(str(self))
            client.delete([key, *(entry["path"] for entry in client.list(key).collect())])


class _ObjectFile(io.RawIOBase):
    def __init__(self, bucket: str, key: str) -> None:
        self._folder, self._key, self._position = ObjectFolder(bucket, ""), key, 0
        with _translated(f"{bucket}/{key}"):
            self._size = _client(bucket).head(key)["size"]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = max(min(len(buffer), self._size - self._position), 0)
        if count:
            buffer[:count] = memoryview(self._folder.read_range(self._key, self._position, self._position + count))
        self._position += count
        return count


def _split_url(url: str) -> tuple[str, str]:
    """(s3://bucket, key). The URL is recorded and logged, so one that holds credentials is refused unquoted."""
    scheme, _, rest = url.partition("://")
    bucket, _, key = rest.partition("/")
    if scheme != "s3" or not re.fullmatch(r"[\w.-]+", bucket) or re.search(r"\?.*=", key):
        raise InputError(
            "A URL must have the form s3://bucket/path. Give credentials and the endpoint in the environment: "
            "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
        )
    return f"s3://{bucket}", key.strip("/")


def _client(url: str) -> Any:
    return _connect(url, tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))))


@cache
def _connect(url: str, environment: tuple[tuple[str, str], ...]) -> Any:
    stores, settings = import_extra("obstore.store", "s3", "Object storage"), dict(environment)
    endpoint = settings.get("AWS_ENDPOINT_URL") or settings.get("AWS_ENDPOINT") or ""
    return stores.S3Store.from_url(url, client_options={"allow_http": endpoint.startswith("http://")})


@contextmanager
def _translated(url: str) -> Iterator[None]:
    """Raise the built-in errors. The server's reply is left out, since it can quote the key and the token."""
    errors = import_extra("obstore.exceptions", "s3", "Object storage")
    try:
        yield
    except (errors.AlreadyExistsError, errors.PreconditionError):
        raise FileExistsError(url) from None
    except (errors.NotFoundError, FileNotFoundError):
        raise FileNotFoundError(f"{url} was not found") from None
    except errors.BaseError as error:
        cause = re.search(r"<Code>(\w+)</Code>|status code: ([\w ]+)|(error sending request)", str(error), re.I)
        said = next(filter(None, cause.groups())) if cause else type(error).__name__
        raise OSError(f"The object store failed on {url} ({said}). Check the endpoint and the credentials") from None


def checked_zarr(folder: Folder) -> Any:
    """The store in `folder`, for `xarray.open_zarr`, unless reading it would unpickle something."""
    for key in (
        "zarr.json",
        ".zmetadata",
        *(f"{name}/{leaf}" for name in folder.names() for leaf in ("zarr.json", ".zarray")),
    ):
        with suppress(ValueError):
            if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(json.loads(folder.read(key) or "{}"))):
                raise PermissionError(f"{folder} holds pickled data, which could run code. Save it without that codec")
    return folder.zarr_store()
