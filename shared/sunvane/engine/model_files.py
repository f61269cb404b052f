"""The file format of a fitted model: a JSON header and NumPy arrays, never a pickle."""

import hashlib
import io
import json
import zipfile
from functools import lru_cache

import numpy as np

from sunvane.core.arrays import Array
from sunvane.models.forecasting import FittedModel

FORMAT = 1


class ModelFileError(Exception):
    """A model's file is missing, damaged or from a later release."""


def pack(fitted: FittedModel) -> bytes:
    """A zip of one JSON header and NumPy arrays. The same model always gives the same bytes."""
    header = {
        "format": FORMAT,
        "model": fitted.name,
        "trained_until": fitted.trained_until,
        "ready": fitted.ready,
        "site": fitted.site,
    }
    parts = {"model.json": json.dumps(header).encode()}
    for name, array in sorted(fitted.learned.items()):
        data = io.BytesIO()
        np.save(data, np.asarray(array, order="C"), allow_pickle=False)
        parts[f"{name}.npy"] = data.getvalue()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return packed.getvalue()


@lru_cache(maxsize=4096)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Parsing takes longer than the rest of loading an array, and sites' arrays are much alike."""
    np.lib.format.read_magic(file := io.BytesIO(header))
    return np.lib.format.read_array_header_1_0(file)


def _array(npy: bytes) -> Array:
    if npy[6] != 1:  # a later version of NumPy's format, for very long headers
        return np.asarray(np.load(io.BytesIO(npy), allow_pickle=False))
    start = 10 + int.from_bytes(npy[8:10], "little")
    shape, by_column, dtype = _layout(npy[:start])
    # Like `np.load` above, this refuses Python objects.
    values = np.frombuffer(npy, dtype, offset=start)
    return values.reshape(shape, order="F" if by_column else "C").copy()


def unpack(data: bytes) -> FittedModel:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        header = json.loads(archive.read("model.json"))
        if header["format"] != FORMAT:
            raise ModelFileError(f"model format {header['format']} is from a later Sunvane")
        learned = {
            name.removesuffix(".npy"): _array(archive.read(name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    return FittedModel(
        header["model"], header["trained_until"], header["ready"], learned, header["site"]
    )


def version_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
