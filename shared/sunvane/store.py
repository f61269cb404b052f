"""Trained models as files named by their content, in a folder or at any fsspec URL."""

import hashlib
import io
import json
import re
import zipfile

import numpy as np

from sunvane.files import Folder
from sunvane.models.forecasting import Fitted

FORMAT = 1
KEPT_VERSIONS = 8  # of each model at each site


class ModelFileError(Exception):
    """A model's file is missing, damaged or from a later release."""


def pack(fitted: Fitted) -> bytes:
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


def unpack(data: bytes) -> Fitted:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        header = json.loads(archive.read("model.json"))
        if header["format"] != FORMAT:
            raise ModelFileError(f"model format {header['format']} is from a later Sunvane")
        learned = {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    return Fitted(
        header["model"], header["trained_until"], header["ready"], learned, header["site"]
    )


def version_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


class ModelStore:
    def __init__(self, location: str) -> None:
        self._folder = Folder(location)

    def save(self, fitted: Fitted) -> str:
        """Store a model and return its version."""
        data = pack(fitted)
        version = version_of(data)
        self._folder.write(f"{version}.npz", data)
        return version

    def delete(self, version: str) -> None:
        self._folder.delete(f"{version}.npz")

    def load(self, version: str) -> Fitted:
        where = f"{self._folder}/{version}.npz"
        if not re.fullmatch(r"[0-9a-f]{24}", version):
            raise ModelFileError(f"{version!r} is not a model version")
        try:
            data = self._folder.read(f"{version}.npz")
        except OSError as error:
            raise ModelFileError(f"{where}: {error}") from error
        if data is None or version_of(data) != version:
            raise ModelFileError(f"{where} is {'missing' if data is None else 'damaged'}")
        return unpack(data)
