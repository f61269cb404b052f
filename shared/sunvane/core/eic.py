"""Energy Identification Codes (EIC), by which ENTSO-E names parties, areas and plants."""

from typing import Annotated

from pydantic import AfterValidator

from sunvane.core.errors import InputError, shown

_ALPHABET = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"
_LENGTH = 16


def check_eic(text: str) -> str:
    """The code in capitals. Its last character is a weighted sum of the others, modulo 37."""
    code, refusal = text.strip(), f"{shown(text)} is not an EIC code"
    if wrong := [c for c in code if not (c.isascii() and c.upper() in _ALPHABET)]:
        raise InputError(f"{refusal}: it has {wrong[0]!a}, but only A-Z, 0-9 and - are allowed")
    if len(code := code.upper()) != _LENGTH:
        raise InputError(f"{refusal}: it has {len(code)} characters, not {_LENGTH}")
    total = sum((_LENGTH - place) * _ALPHABET.index(c) for place, c in enumerate(code[:-1]))
    # The right check character is not named: the mistake is more likely in one of the others.
    if code[-1] == "-" or code[-1] != _ALPHABET[-total % len(_ALPHABET)]:
        raise InputError(f"{refusal}: its check character does not match, so it has a typing error")
    return code


Eic = Annotated[str, AfterValidator(check_eic)]
