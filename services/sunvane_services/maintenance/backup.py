"""One consistent copy of a running system, as a zip file, and its restoration."""

import re
import shutil
import sqlite3
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path, PurePosixPath

import orjson

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.messages.state import State
from sunvane.storage.folder import Folder, safe_name, whole_file
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.archiving import Archiver, files_written
from sunvane_services.hosting.embedded import LOG_FILE

FORMAT = 1
_MANIFEST = "backup.json"
_DATA_FILE = re.compile(r"([\w-]+)/([^/]+)/.*?(?:-(\d+))?\.parquet")  # a month's has no number


def _copy_log(source: Path, target: Path) -> None:
    try:
        with closing(sqlite3.connect(source, timeout=30)) as log:
            log.execute("VACUUM INTO ?", (str(target),))  # one read transaction, beside any writer
    except sqlite3.Error as error:
        raise InputError(f"{source}: {error}") from None


def _data_files(
    config: Config, archive: Folder, log: Path | None, earlier: set[str]
) -> Iterator[str]:
    """The archive's data files, less those that were written from a later log than this copy.

    A folder is listed again once its files are copied, since compaction may have moved their rows.
    """
    written: dict[str, dict[str, int]] = {}
    if log:
        with closing(SqliteLog(log)) as copy:
            rows = copy.table(Archiver.group)
            written = {safe_name(s): files_written(State(s, rows)) for s in config.subjects}

    def wanted(path: str) -> bool:
        if not (match := _DATA_FILE.fullmatch(path)):
            return False
        kind, site, number = match.groups()
        return path in earlier or int(number or 0) <= written.get(site, {}).get(kind, 0)

    paths = filter(_DATA_FILE.fullmatch, {*earlier, *archive.walk()})
    for folder in sorted({path.rpartition("/")[0] for path in paths}):
        seen: set[str] = set()
        while new := set(filter(wanted, (f"{folder}/{n}" for n in archive.names(folder)))) - seen:
            yield from sorted(new)
            seen |= new


def _sites_name(location: str, config_file: Path) -> str:
    """Where the restored configuration looks for its sites file, or else a folder of its own."""
    path, folder = Path(location), config_file.resolve().parent
    if path.is_relative_to(folder) and ".." not in path.parts:
        return path.relative_to(folder).as_posix()
    return f"sites-file/{path.name.partition('?')[0]}"


def backup(config: Config, config_file: Path, data: Path, out: Path) -> int:
    """Write a backup, and return its number of files. On Kafka, it holds everything but the log."""
    archive, models = map(Folder, config.storage.locations(data))
    earlier = archive.walk()
    if not (has_log := (data / LOG_FILE).exists()) and not earlier:
        raise InputError(
            f"{data} holds no log and no archive; give the --data folder of `sunvane run`"
        )
    with (
        whole_file(out) as file,
        zipfile.ZipFile(file, "w") as packed,
        tempfile.TemporaryDirectory(dir=out.parent, prefix=".backup") as scratch,
    ):

        def add(prefix: str, folder: Folder, names: Iterable[str]) -> None:
            for name in names:
                content = folder.read(name)  # None if it has just been pruned or compacted
                if content is not None:
                    packed.writestr(f"{prefix}/{name}", content)

        # The archive's indexes say what the log has been sent, so they are copied before it. The log
        # says which data files and models exist, so those are copied after it.
        add("archive", archive, [name for name in earlier if not _DATA_FILE.fullmatch(name)])
        log = Path(scratch, LOG_FILE) if has_log else None
        if log:
            _copy_log(data / LOG_FILE, log)
        add("models", models, models.walk())
        add("archive", archive, _data_files(config, archive, log, set(earlier)))
        if log:
            packed.write(log, LOG_FILE, zipfile.ZIP_DEFLATED, 1)
        packed.write(config_file, "sunvane.toml")
        if sites := config.sites_file:
            packed.writestr(_sites_name(sites.path, config_file), sites.read())
        packed.writestr(_MANIFEST, orjson.dumps({"format": FORMAT, "time": iso(int(time.time()))}))
        return len(packed.namelist())


def restore(file: Path, data: Path) -> str:
    """Restore all of a backup or nothing, and return when it was made."""
    if data.exists() and any(data.iterdir()):
        raise InputError(f"{data} is not empty; restore into a new folder")
    data.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=data, prefix=".restore") as scratch:
        try:
            with zipfile.ZipFile(file) as packed:
                manifest = orjson.loads(packed.read(_MANIFEST))
                if manifest["format"] != FORMAT:
                    raise InputError(
                        f"{file}: backup format {manifest['format']} is from a later Sunvane"
                    )
                for name in map(PurePosixPath, packed.namelist()):
                    if name.is_absolute() or ".." in name.parts:
                        raise InputError(
                            f"{file}: it holds a path outside its folder, {str(name)!r}"
                        )
                needed = sum(member.file_size for member in packed.infolist())
                if needed > shutil.disk_usage(data).free:
                    raise InputError(f"{data} has no room for the {needed >> 20:,} MiB of {file}")
                packed.extractall(scratch)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            orjson.JSONDecodeError,
        ) as error:
            raise InputError(f"{file}: not a Sunvane backup, or a damaged one ({error})") from None
        # The log goes last, since a folder without one is never taken for a whole system.
        for part in sorted(Path(scratch).iterdir(), key=lambda path: path.name == LOG_FILE):
            part.rename(data / part.name)
    return str(manifest["time"])
