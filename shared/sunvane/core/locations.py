"""A path or URL in the configuration. Paths are relative to its file."""

import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo


def _beside_file(location: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder", Path())
    return location if "://" in location else str(folder / Path(location).expanduser())


def without_secrets(location: str) -> str:
    """For showing: a URL's user, password and query are left out."""
    return re.sub(r"(?<=://).*@|\?.*", "", location) if "://" in location else location


Location = Annotated[str, AfterValidator(_beside_file)]
