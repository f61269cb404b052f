"""Zstandard, as the stores use it."""

import threading

import zstandard

_LEVEL = 1  # on digits and small integers, higher levels are slower and hardly smaller


class _Codecs(threading.local):
    """Making one takes longer than a row does, and threads cannot share one."""

    def __init__(self) -> None:
        self.compress = zstandard.ZstdCompressor(_LEVEL, write_checksum=True).compress
        self.decompress = zstandard.ZstdDecompressor().decompress


_CODECS = _Codecs()


def compressed(data: bytes) -> bytes:
    return _CODECS.compress(data)


def is_compressed(data: bytes) -> bool:
    return data.startswith(zstandard.FRAME_HEADER)


def decompressed(data: bytes) -> bytes:
    """Raises ValueError if it is damaged."""
    try:
        return _CODECS.decompress(data)
    except zstandard.ZstdError as error:
        raise ValueError(f"compressed data is damaged ({error})") from None
