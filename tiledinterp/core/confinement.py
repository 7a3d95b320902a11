"""The places that a job of the service may reach. A process that is confined checks every location that it opens."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from tiledinterp.errors import InputError

_confinements: list[Confinement] = []


class OutOfBoundsError(InputError):
    """A job names a place that it may not reach, or reads a file that points to one."""


@dataclass(frozen=True, kw_only=True)
class Confinement:
    """Folders without links in their own paths, and prefixes such as s3://bucket/surveys."""

    folders: tuple[str, ...]
    forbidden: str
    """A folder within one of the `folders` that is out of bounds all the same."""
    prefixes: tuple[str, ...] = ()

    def check_path(self, path: str, called: str | None = None) -> None:
        """Refuse an absolute `path` that leads out of bounds. A message names it as `called`."""
        target = Path(os.path.realpath(path))
        # Some disks ignore letter case.
        is_forbidden = Path(str(target).casefold()).is_relative_to(self.forbidden.casefold())
        if is_forbidden or not any(map(target.is_relative_to, self.folders)):
            raise OutOfBoundsError(
                f"{called or path} leads outside the folder that the service's jobs may use. Put the file there."
            )

    def check_url(self, url: str) -> None:
        """Refuse a URL that is not below one of the prefixes."""
        is_plain = not {"..", "."} & set(url.split("/"))
        if not (is_plain and any(f"{url}/".startswith(f"{prefix.rstrip('/')}/") for prefix in self.prefixes)):
            allowed = f"only {', '.join(self.prefixes)}" if self.prefixes else "no URLs"
            raise OutOfBoundsError(f"The service's jobs may use {allowed}. Ask its operator for --allow-s3.")

    def check_links(self, path: str, called: str) -> None:
        """Check the links that a library may follow from `path`: those in a store, and sidecars such as a .dbf."""
        own = Path(path)
        stem = own.name.partition(".")[0].casefold()
        for folder in dict.fromkeys([own.parent, Path(os.path.realpath(own)).parent]):
            for link in _links_in(folder):
                if link.name.casefold().lstrip(".").startswith(f"{stem}."):
                    self.check_path(str(link), called)
        for parent, folders, files in os.walk(own):
            if any(Path(parent, name).is_symlink() for name in (*folders, *files)):
                raise OutOfBoundsError(f"{called} holds a link, which the service does not follow. Copy its target in.")


def confine(confinement: Confinement) -> None:
    """Confine this process for the rest of its life."""
    _confinements.append(confinement)


def is_confined() -> bool:
    """Tell whether this process runs jobs of the service, whose files may not point to others."""
    return bool(_confinements)


def check_reach(location: str, *, is_url: bool, called: str | None = None) -> None:
    """Refuse an absolute path or a URL that is out of bounds, if this process is confined."""
    for confinement in _confinements:
        if is_url:
            confinement.check_url(location)
        else:
            confinement.check_path(location, called)


def check_links(path: str) -> None:
    """Run `Confinement.check_links` on a local file, if this process is confined."""
    for confinement in _confinements:
        confinement.check_links(path, Path(path).name)


def _links_in(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            return [Path(entry.path) for entry in entries if entry.is_symlink()]
    except (FileNotFoundError, NotADirectoryError):
        return []
