"""Bytes as text."""

import codecs
import json


def _windows_byte(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.start + 1].decode("cp1252", "replace"), error.start + 1


codecs.register_error("windows-1252", _windows_byte)


def to_text(data: bytes, errors: str = "strict") -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    With `errors="windows-1252"`, each byte that is not UTF-8 is read in that code page, which
    spreadsheets save in. A stray byte then spoils only itself.
    """
    return data.decode(json.detect_encoding(data), errors)
