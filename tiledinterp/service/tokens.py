"""The users' tokens. Only their hashes are stored, and a token is too long and random to be found from its hash."""

from __future__ import annotations

import hashlib
import re
import secrets
from typing import NamedTuple

from tiledinterp.errors import InputError, unknown
from tiledinterp.service.database import Database


class User(NamedTuple):
    """The holder of a token."""

    name: str
    is_operator: bool
    """Whether the user may see and cancel everyone's jobs."""


def issue_token(database: Database, user: User) -> str:
    """Return a new token. The user's earlier ones stay valid."""
    if not re.fullmatch(r"\w[\w.@ -]{0,63}", user.name):
        raise InputError(f'"{user.name}" cannot name a user. Use up to 64 letters, digits, spaces and the marks . @ -')
    token = f"ti_{secrets.token_urlsafe(32)}"
    database.rows("INSERT INTO tokens VALUES (?, ?, ?)", _hash(token), *user)
    return token


def revoke_tokens(database: Database, name: str) -> int:
    """Make all tokens of a user invalid, and return their number."""
    with database.transaction():
        names = [row["user"] for row in database.rows("SELECT user FROM tokens ORDER BY user")]
        if name not in names:
            raise unknown("user", name, dict.fromkeys(names))
        database.rows("DELETE FROM tokens WHERE user = ?", name)
    return names.count(name)


def holder_of(database: Database, token: str) -> User | None:
    """Return the user whose token this is, if it is valid."""
    rows = database.rows("SELECT user, is_operator FROM tokens WHERE hash = ?", _hash(token))
    return User(rows[0]["user"], bool(rows[0]["is_operator"])) if rows else None


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
