"""A fitted estimator as bytes in skops's format, which holds data and names of types but no code."""

import json
import zipfile
from io import BytesIO
from typing import Any


def dumps(estimator: Any) -> bytes:
    """The same fit gives the same bytes.

    skops names objects by their addresses in memory, and dates its files. Here they are numbered.
    """
    import skops.io  # type: ignore[import-untyped, unused-ignore]  # slow to import

    numbers: dict[int, int] = {}
    files: dict[str, str] = {}

    def renumbered(node: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(node.get("__loader__"), str):
            return node
        # Whether two equal numbers or texts are one object is a matter of chance.
        if (address := node.pop("__id__", None)) and node["__loader__"] != "JsonNode":
            node["__id__"] = numbers.setdefault(address, len(numbers) + 1)
        if "file" in node:
            node["file"] = files.setdefault(node["file"], f"{len(files)}.{node['file'][-3:]}")
        return node

    packed = BytesIO()
    with (
        zipfile.ZipFile(BytesIO(skops.io.dumps(estimator))) as source,
        zipfile.ZipFile(packed, "w") as target,
    ):
        schema = json.loads(source.read("schema.json"), object_hook=renumbered)
        target.writestr(zipfile.ZipInfo("schema.json"), json.dumps(schema))
        for old, new in files.items():
            target.writestr(zipfile.ZipInfo(new), source.read(old))
    return packed.getvalue()


def types_to_trust(data: bytes) -> set[str]:
    """The types in the data that skops does not trust by itself. Nothing is imported or built."""
    import skops.io

    return set(skops.io.get_untrusted_types(data=data))


def loads(data: bytes, trusted: set[str]) -> Any:
    import skops.io

    return skops.io.loads(data, trusted=sorted(trusted))
