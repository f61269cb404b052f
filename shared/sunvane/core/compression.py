"""Zstandard, as the stores use it."""

import zstandard

_LEVEL = 1  # on digits and small integers, higher levels are slower and hardly smaller


def compressed(data: bytes) -> bytes:
    return zstandard.ZstdCompressor(_LEVEL, write_checksum=True).compress(data)


def is_compressed(data: bytes) -> bool:
    return data.startswith(zstandard.FRAME_HEADER)


def decompressed(data: bytes) -> bytes:
    """Raises ValueError if it is damaged."""
    try:
        return zstandard.decompress(data)
    except zstandard.ZstdError as error:
        raise ValueError(f"compressed data is damaged ({error})") from None
