"""A site's whole history, put through its inbox writer at once and kept in memory."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from sunvane.core.arrays import Floats, floats
from sunvane.ingest.arrivals import Phase, arrivals, moments
from sunvane.ingest.validation import Refusal, Validator
from sunvane.ingest.writer import InboxWriter, Notice
from sunvane.messages import RawRun, Readings, Weather, topics
from sunvane.messages.context import LocalContext
from sunvane.models.history import ReadingBatch, SiteData, WeatherRun


class IngestedHistory(NamedTuple):
    data: SiteData
    notices: dict[tuple[int, Phase], list[Notice]]  # for each moment that brought a run or a limit
    metered: Floats  # the power of each of the readings, not scaled up for outages


def ingest_history(validator: Validator, sites: Iterable[str]) -> dict[str, IngestedHistory]:
    """What the validator accepted for these sites. Contradictions are added to its refusals."""
    runs: defaultdict[str, list[RawRun]] = defaultdict(list)
    for run in validator.runs:
        runs[run.site].append(run)
    return {site: _ingest(validator, site, runs[site]) for site in dict.fromkeys(sites)}


def _ingest(validator: Validator, site: str, runs: list[RawRun]) -> IngestedHistory:
    context = LocalContext(site)
    writer = InboxWriter(
        validator.config,
        context,
        lambda item, reason, kind: validator.refuse(
            Refusal(site, reason, item.encode(), site, kind)
        ),
    )
    limits = [entry for entry in validator.limits if entry.site == site]
    notices: dict[tuple[int, Phase], list[Notice]] = {}
    for time, phase, group in moments(
        arrivals({site: validator.samples.get(site, [])}, runs, limits)
    ):
        # The first moment is kept in any case, since a source is overdue counting from it.
        if (listed := writer.write(group, time, history=True)) or not notices:
            notices[time, phase] = listed
    writer.send_readings(0)
    entries = context.drain(topics.INPUTS)
    messages = [entry for entry in entries if isinstance(entry, Readings)]
    metered = floats([power for message in messages for power in message.power])
    weather = [WeatherRun.of(entry) for entry in entries if isinstance(entry, Weather)]
    return IngestedHistory(SiteData(ReadingBatch.of(messages), weather), notices, metered)
