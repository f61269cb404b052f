"""The file format of a fitted model: a JSON header and NumPy arrays, never a pickle."""

import hashlib
import io
import json
import zipfile

import numpy as np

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


def unpack(data: bytes) -> FittedModel:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        header = json.loads(archive.read("model.json"))
        if header["format"] != FORMAT:
            raise ModelFileError(f"model format {header['format']} is from a later Sunvane")
        learned = {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    return FittedModel(
        header["model"], header["trained_until"], header["ready"], learned, header["site"]
    )


def version_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
