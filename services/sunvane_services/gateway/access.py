"""Who may read and write which sites."""

import hashlib
from dataclasses import dataclass

from fastapi import HTTPException

from sunvane.config import Config, secret
from sunvane.errors import InputError

_SHORTEST = 16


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


def _digest(token: str) -> bytes:
    """Tokens are looked up by their hash, so the time of a comparison tells nothing of them."""
    return hashlib.sha256(token.strip().encode()).digest()


class Tokens:
    def __init__(self, config: Config) -> None:
        self._grants: dict[bytes, Grant] = {}
        for token in config.token:
            value = secret(token.env, f"the token {token.name!r}").strip()
            if len(value) < _SHORTEST or not value.isascii() or _digest(value) in self._grants:
                raise InputError(
                    f"{token.env} must hold {_SHORTEST} or more ASCII characters, unlike any other token's"
                )
            sites = None if token.sites is None else frozenset(token.sites)
            self._grants[_digest(value)] = Grant(token.name, token.write, sites)

    def grant(self, token: str | None) -> Grant:
        if not self._grants:
            return Grant()
        if found := self._grants.get(_digest(token or "")):
            return found
        detail = "this token is not known" if token else "send a token: Authorization: Bearer TOKEN"
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
