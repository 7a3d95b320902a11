"""Reading TOML as editors save it. This imports nothing heavy, since the service's client needs no more."""

from __future__ import annotations

import json
import tomllib
from typing import Any

from tiledinterp.errors import InputError, StorageError
from tiledinterp.folders import open_file
from tiledinterp.folders.locations import Location


def read_toml(path: Location) -> dict[str, Any]:
    """Return the table of a job file, not yet checked."""
    try:
        with open_file(path) as file:
            return tomllib.loads(_decoded(file.read()))
    except (InputError, StorageError):
        raise
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not in UTF-8 or UTF-16. Save the file as UTF-8.") from error
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as a job file in TOML: {error}.") from error


def _decoded(content: bytes) -> str:
    """Decode UTF-8, or the UTF-16 of Notepad and PowerShell. JSON's test works, as TOML also starts with ASCII."""
    text = content.decode(json.detect_encoding(content))
    return text.replace("\r\n", "\n").replace("\r", "\n")
