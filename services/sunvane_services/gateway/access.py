"""Who may read and write which sites."""

import hashlib
import logging
import time
from dataclasses import dataclass
from pathlib import Path

from fastapi import HTTPException

from sunvane.config import Config, secret
from sunvane.config.tables import Token
from sunvane.core.errors import InputError

logger = logging.getLogger(__name__)

MIN_TOKEN_LENGTH = 16


@dataclass(frozen=True)
class Grant:
    name: str | None = None  # None where no tokens are configured
    write: bool = True
    sites: frozenset[str] | None = None

    def sees(self, site: str) -> bool:
        return self.sites is None or site in self.sites

    def require(self, *sites: str, write: bool = False) -> None:
        if write and not self.write:
            raise HTTPException(403, "this token may only read")
        if not all(map(self.sees, sites)):
            raise HTTPException(403, "this token is not for that site")

    def signature(self, claimed: str | None) -> str:
        """Who makes a change. A name can be claimed by anyone, so the token's is always recorded."""
        who = f"{claimed} ({self.name})" if claimed and self.name else claimed or self.name
        if who is None:
            raise HTTPException(422, "who: say who makes the change")
        return who


def _digest(token: str) -> bytes:
    """Tokens are looked up by their hash, so the timing of a comparison does not reveal them."""
    return hashlib.sha256(token.strip().encode()).digest()


def _value(token: Token) -> str:
    if token.file is None:
        return secret(str(token.env), f"the token {token.name!r}").strip()
    try:
        return Path(token.file).read_text("utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"the token {token.name!r}: {token.file}: {getattr(error, 'strerror', error)}"
        ) from None


class Tokens:
    """Token files are read again within a second of a change. A bad file leaves the tokens as they were."""

    def __init__(self, config: Config) -> None:
        self._tokens = config.token
        self._grants, self._read_at, self._last_error = self._read(), time.monotonic(), ""

    def _read(self) -> dict[bytes, Grant]:
        grants: dict[bytes, Grant] = {}
        for token in self._tokens:
            value = _value(token)
            if len(value) < MIN_TOKEN_LENGTH or not value.isascii() or _digest(value) in grants:
                raise InputError(
                    f"{token.env or token.file} must hold {MIN_TOKEN_LENGTH} or more ASCII characters, "
                    "unlike any other token's"
                )
            sites = None if token.sites is None else frozenset(token.sites)
            grants[_digest(value)] = Grant(token.name, token.write, sites)
        return grants

    def _refresh(self) -> None:
        if time.monotonic() - self._read_at > 1 and any(token.file for token in self._tokens):
            self._read_at = time.monotonic()
            try:
                self._grants, self._last_error = self._read(), ""
            except InputError as error:
                if str(error) != self._last_error:
                    logger.warning("%s; the tokens stay as they were", error)
                self._last_error = str(error)

    def still_grants(self, token: str, grant: Grant) -> bool:
        self._refresh()
        return not self._grants or self._grants.get(_digest(token)) == grant

    def grant(self, token: str | None) -> Grant:
        self._refresh()
        if not self._grants:
            return Grant()
        if grant := self._grants.get(_digest(token or "")):
            return grant
        detail = "this token is not known" if token else "send a token: Authorization: Bearer TOKEN"
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
