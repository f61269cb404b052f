"""Past runs as files for `history`: one CSV for each run, in Sunvane's own layout."""

import pandas as pd

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, iso
from sunvane.ingest.validation import Validator
from sunvane.storage.folder import Folder, safe_name
from sunvane_services.providers.base import FAILURES_FOR_OUTAGE, Provider
from sunvane_services.providers.download import Downloader
from sunvane_services.providers.http import ServiceError

_DEFAULT_EVERY = 12 * HOUR  # enough to train on, at half the traffic


class HistoryWriter:
    def __init__(self, provider: Provider, location: str) -> None:
        self._provider, self._folder = provider, Folder(location)
        self._downloader = Downloader(provider, location)
        self._existing = set(self._folder.names(""))
        self.written = 0  # runs that the folder has, whole or in part
        self.lacking: list[str] = []  # why each run that was not written is not
        self.incomplete: list[str] = []  # what each run that was written in part lacks
        self._failures = 0  # runs in a row at which the server failed

    def issue_times(self, start: int, end: int) -> list[int]:
        self._provider.refresh(self._downloader.cache)
        end = min(end, int(self._provider.client.timer.now()) + 1)
        return self._provider.issue_times(start, end, _DEFAULT_EVERY)

    def fetch(self, issue: int) -> None:
        """Write a run unless it is there. The parts of an incomplete one are kept, to go on from."""
        minutes = f"{issue % HOUR:04d}s" if issue % HOUR else ""
        name = f"{safe_name(self._provider.name)}-{iso(issue)[:13]}{minutes and '-'}{minutes}.csv"
        if name in self._existing and not self._downloader.stored_parts(issue):
            self.written, self._failures = self.written + 1, 0
            return
        download, validator = self._downloader.download(issue), Validator(self._provider.config)
        # A run that has parts is written all the same, and must not bar the way to later ones.
        self._failures = self._failures + 1 if download.server_failed and not download.stored else 0
        if self._failures == FAILURES_FOR_OUTAGE:
            raise ServiceError(
                f"{FAILURES_FOR_OUTAGE} runs in a row failed: {download.error}. "
                f"If only these are broken, set --from after {iso(issue)}"
            )
        try:
            if not (download.complete or (download.late and download.stored)):
                raise InputError(download.shortfall)
            self._downloader.take(download, validator)
            if not any(run.valid_time for run in validator.runs):
                raise InputError(next((r.reason for r in validator.refused), "it has no steps"))
        except InputError as error:
            self.lacking.append(f"{iso(issue)}: {error}")
            return
        self._folder.write(name, self._table(validator))
        self.written += 1
        if download.complete:
            self._downloader.discard(issue)
        if reasons := [download.shortfall] * (not download.complete) + [
            refusal.reason for refusal in validator.refused
        ]:
            self.incomplete.append(f"{iso(issue)}: {reasons[0]}")

    def _table(self, validator: Validator) -> bytes:
        frames = [
            pd.DataFrame(
                {
                    "site": run.site,
                    "source": run.source,
                    "issue_time": iso(run.issue_time),
                    "available_at": iso(run.available_at or run.issue_time),
                    "valid_time": map(iso, run.valid_time),
                    **run.variables,
                }
            )
            for run in validator.runs
            if run.valid_time
        ]
        table = pd.concat(frames, ignore_index=True)
        table["attribution"] = pd.Series([self._provider.attribution])  # in the first row only
        return table.to_csv(index=False).encode()
