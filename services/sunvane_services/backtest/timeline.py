"""From checked history to what each site's inbox would have held."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby

from sunvane.config import Config
from sunvane.core.arrays import floats, ints
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import HORIZON, Calendar, ceil_to
from sunvane.engine.schedule import Schedule, ScheduleState, tick_after
from sunvane.ingest import feeds
from sunvane.ingest.arrivals import READING, SCHEDULED_TICK, WEATHER, arrivals
from sunvane.ingest.meter import Meter, Step, readings_message
from sunvane.ingest.validation import Refusal, Validator
from sunvane.messages import RawAvailability, RawRun, Refit, Tick
from sunvane.messages.deliveries import Sample
from sunvane.models.availability import AvailabilitySchedule
from sunvane.models.history import ReadingBatch, SiteData, WeatherRun


@dataclass(frozen=True)
class Period:
    start: int
    end: int
    refit: Calendar = "monthly"
    every: int | None = None  # None issues on each weather run
    horizon: int = HORIZON
    keep_flagged: bool = False
    day_ahead: bool = False  # issue at each gate, and keep the market day


def runs_by_site(validator: Validator) -> dict[str, list[RawRun]]:
    """Runs in order of arrival, without those that a higher revision had already replaced.

    One that has lost its wind or irradiance is emptied, and added to the checker's refusals.
    """
    driven: set[tuple[str, str]] = set()
    found: dict[str, list[RawRun]] = {}
    revisions: dict[tuple[str, str, int], int] = {}
    for arrival in arrivals({}, validator.runs):
        run = arrival.item
        assert isinstance(run, RawRun)
        site, key = validator.config.sites[run.site], (run.site, run.source, run.issue_time)
        if feeds.has_driver(site, run):
            driven.add(key[:2])
        elif key[:2] in driven and run.valid_time:
            whole, (run, reason) = run.encode(), feeds.emptied(site, run)
            if (refusal := Refusal(site.id, reason, whole, site.id)) not in validator.refused:
                validator.refused.append(refusal)
        if run.revision > revisions.get(key, -1):
            if run.valid_time:
                revisions[key] = run.revision
            found.setdefault(run.site, []).append(run)
    return found


def records_of(config: Config, site: Site, validator: Validator, runs: list[RawRun]) -> SiteData:
    """A site's readings and runs. Contradictions are added to the checker's refusals."""
    meter, steps = Meter(site, config.ingestion.min_coverage), list[Step]()
    limits = [entry for entry in validator.limits if entry.site == site.id]
    found = arrivals({site.id: validator.samples.get(site.id, [])}, runs, limits)
    for (now, _), together in groupby(found, key=lambda arrival: arrival[:2]):
        for *_, item in together:
            try:
                if isinstance(item, Sample):
                    meter.add(item)
                elif isinstance(item, RawAvailability):
                    steps += (meter.add_limit(item.limit(), now) or (0, []))[1]
                elif item.valid_time:
                    meter.inspector.saw_run(item)
            except InputError as error:
                whole = item.raw(site.id) if isinstance(item, Sample) else item
                validator.refused.append(Refusal(site.id, str(error), whole.encode(), site.id))
        if not isinstance(item, RawRun):
            steps += meter.settle(now)
    return SiteData(
        ReadingBatch.of([readings_message(site.id, site.id, steps, 0)]),
        [
            WeatherRun(
                run.source,
                run.issue_time,
                run.available_at or run.issue_time,
                ints(run.valid_time),
                {name: floats(column) for name, column in run.variables.items()},
            )
            for run in runs
            if run.valid_time
        ],
    )


def plan(
    config: Config,
    site: Site,
    runs: dict[str, list[RawRun]],
    period: Period,
    limits: Iterable[RawAvailability] = (),
) -> list[Refit | Tick]:
    """The refits and ticks of a site, as its live schedule would give them."""
    state, known = ScheduleState(), AvailabilitySchedule()
    schedule = Schedule(config, site, state, known, period.refit)
    schedule.start(period.start)
    schedule.every = max(period.every or 0, site.step)
    state.next_tick = ceil_to(period.start, schedule.every) if period.every else None
    if period.day_ahead:
        schedule.every = 2**40  # so only the markets call for forecasts
        state.next_tick = tick_after(config, site, period.start - 1, schedule.every)
    events: list[Refit | Tick] = [schedule.refit(period.start)]

    def advance(time: int, phase: int) -> None:
        while due := schedule.next_due(time, phase):
            events.append(due)

    weather = [run for name in (site.id, *site.neighbours) for run in runs.get(name, [])]
    found = arrivals({}, weather, (entry for entry in limits if entry.site == site.id))
    for (time, phase), together in groupby(found, key=lambda arrival: arrival[:2]):
        if time >= period.end:
            break
        advance(time, phase)
        for *_, item in together:
            if isinstance(item, RawRun):
                schedule.saw_run(item, time, act=time >= period.start)
            elif isinstance(item, RawAvailability):
                with suppress(InputError):  # `records_of` reports it
                    known.add(item.limit())
        if phase == WEATHER:
            advance(time, SCHEDULED_TICK)
    advance(period.end, READING)
    while events and isinstance(events[-1], Refit):
        events.pop()
    return events
