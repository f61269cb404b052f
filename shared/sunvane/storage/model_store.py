"""Trained models as files named by their content, in a folder or at any fsspec URL."""

import re

from sunvane.engine.model_files import ModelFileError, pack, unpack, version_of
from sunvane.models.forecasting import FittedModel
from sunvane.storage.folder import Folder

KEPT_VERSIONS = 8  # of each model at each site


class ModelStore:
    def __init__(self, location: str) -> None:
        self._folder = Folder(location)

    def save(self, fitted: FittedModel) -> str:
        """Store a model and return its version."""
        data = pack(fitted)
        version = version_of(data)
        self._folder.write(f"{version}.npz", data)
        return version

    def delete(self, version: str) -> None:
        self._folder.delete(f"{version}.npz")

    def load(self, version: str) -> FittedModel:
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
