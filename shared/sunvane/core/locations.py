"""A path or URL in the configuration. Paths are relative to its file."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo


def _beside_file(location: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder", Path())
    return location if "://" in location else str(folder / Path(location).expanduser())


Location = Annotated[str, AfterValidator(_beside_file)]
