"""Paths and URLs as text."""

from __future__ import annotations

import os
import posixpath
import re
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from tiledinterp.core.confinement import check_reach
from tiledinterp.errors import InputError

Location = str | os.PathLike[str]
"""A path, or a URL."""
_BUCKET = re.compile(r"(s3|gs|az)://[\w.-]+|https?://([\w.-]+|\[[0-9a-f:]+\])(:\d+)?")


def is_url(location: object) -> bool:
    """Tell whether `location` is the URL of something in an object store or on a web server."""
    return isinstance(location, str) and re.match(r"\w{2,}://", location) is not None


def absolute(location: Location) -> str:
    """Return `location` in a form that means the same in any working directory and for any user."""
    if is_url(location):
        return str(location)
    if re.match(r"(s3|gs|az|https?):[/\\]", os.fspath(location)):
        raise InputError(f"{location} looks like a URL that has lost a slash. Give a URL as text, not as a Path.")
    path = str(expanded(location).absolute())
    check_reach(path, is_url=False, called=os.fspath(location))
    return path


def expanded(path: Location) -> Path:
    """Return `path` with a leading ~ as the home folder. A name such as ~$book.xlsx stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def split_url(url: str) -> tuple[str, str]:
    """Split a URL into (s3://bucket, key). URLs are logged, so refuse one with credentials without quoting it."""
    scheme, _, rest = url.partition("://")
    host, _, key = rest.partition("/")
    is_web = scheme in ("http", "https")
    if not _BUCKET.fullmatch(f"{scheme}://{host}") or re.search(r"\?" if is_web else r"\?.*=", key):
        raise InputError(
            "A URL must have the form s3://bucket/path, or begin with gs://, az:// or https://, and have no password "
            "or query. Give credentials and the endpoint in the environment, such as AWS_ACCESS_KEY_ID, "
            "AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
        )
    check_reach(url, is_url=True)
    return f"{scheme}://{host}", (unquote(key) if is_web else key).strip("/")


def check_output_location(location: Location) -> None:
    """Refuse a URL that can only be read."""
    if is_url(place := absolute(location)) and not split_url(place)[0].startswith("s3://"):
        raise InputError(f"{location} can only be an input. Write to a disk or to s3://, and copy the result.")


def name_of(location: Location) -> str:
    """Return the last part of a path or URL."""
    return PurePosixPath(str(location)).name if is_url(location) else Path(location).name


def suffix_of(location: Location) -> str:
    """Return the suffix in lower case, such as ".tif"."""
    return PurePosixPath(name_of(location)).suffix.lower()


def beside(location: Location, relative: str) -> str:
    """Return where a `relative` path leads from the folder that holds `location`. Other locations stay as they are."""
    if is_url(relative):
        return relative
    path = expanded(relative)
    if not is_url(location) or path.is_absolute():
        return str(Path(location).parent / path)
    scheme, _, rest = str(location).partition("://")
    host, _, key = rest.partition("/")
    return f"{scheme}://{host}{posixpath.normpath(posixpath.join('/', key, '..', path.as_posix()))}"


def is_same_location(one: Location, other: Location) -> bool:
    """Tell whether two paths or URLs lead to the same place, which need not exist."""
    if is_url(one) or is_url(other):
        return is_url(one) and is_url(other) and split_url(str(one)) == split_url(str(other))
    first, second = Path(absolute(one)), Path(absolute(other))
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()
