"""From checked history to what each site's inbox would have held."""

from dataclasses import dataclass
from itertools import groupby

from sunvane.arrays import floats, ints
from sunvane.config import Config
from sunvane.errors import InputError
from sunvane.history import Ledger, Records, Run
from sunvane.intake.checks import Checker, Refusal
from sunvane.intake.deliveries import READING, SCHEDULED_TICK, WEATHER, arrivals
from sunvane.intake.meter import Meter, readings_message
from sunvane.intake.schedule import Schedule, ScheduleState
from sunvane.messages import RawReading, RawRun, Refit, Tick
from sunvane.site import Site
from sunvane.times import HORIZON, Calendar, ceil_to


@dataclass(frozen=True)
class Period:
    start: int
    end: int
    refit: Calendar = "monthly"
    every: int | None = None  # None issues on each weather run
    horizon: int = HORIZON
    keep_flagged: bool = False


def runs_by_site(checker: Checker) -> dict[str, list[RawRun]]:
    """Runs in order of arrival, without those that a higher revision had already replaced."""
    found: dict[str, list[RawRun]] = {}
    revisions: dict[tuple[str, str, int], int] = {}
    for arrival in arrivals({}, checker.runs):
        run = arrival.item
        assert isinstance(run, RawRun)
        key = (run.site, run.source, run.issue_time)
        if run.revision > revisions.get(key, -1):
            if run.valid_time:
                revisions[key] = run.revision
            found.setdefault(run.site, []).append(run)
    return found


def records_of(config: Config, site: Site, checker: Checker, runs: list[RawRun]) -> Records:
    """A site's readings and runs. Contradictions are added to the checker's refusals."""
    meter, steps = Meter(site, config.ingestion.min_coverage), []
    samples = sorted(checker.samples.get(site.id, []), key=lambda sample: sample.available_at)
    for now, together in groupby(samples, key=lambda sample: sample.available_at):
        for sample in together:
            try:
                meter.add(sample)
            except InputError as error:
                reading = RawReading(site=site.id, interval_end=sample.time, power=sample.power)
                checker.refused.append(
                    Refusal(f"readings of {site.id}", str(error), reading.encode(), site.id)
                )
        steps += meter.settle(now)
    return Records(
        Ledger.of([readings_message(site.id, site.id, steps, 0)]),
        [
            Run(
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
    config: Config, site: Site, runs: dict[str, list[RawRun]], period: Period
) -> list[Refit | Tick]:
    """The refits and ticks of a site, as its live schedule would give them."""
    state = ScheduleState()
    schedule = Schedule(config, site, state, period.refit)
    schedule.start(period.start)
    schedule.every = max(period.every or 0, site.step)
    state.next_tick = ceil_to(period.start, schedule.every) if period.every else None
    events: list[Refit | Tick] = [schedule.refit(period.start)]

    def advance(time: int, phase: int) -> None:
        while due := schedule.next_due(time, phase):
            events.append(due)

    weather = arrivals(
        {}, [run for name in (site.id, *site.neighbours) for run in runs.get(name, [])]
    )
    for time, together in groupby(weather, key=lambda arrival: arrival.time):
        if time >= period.end:
            break
        advance(time, WEATHER)
        for arrival in together:
            assert isinstance(arrival.item, RawRun)
            schedule.saw_run(arrival.item, time, act=time >= period.start and not period.every)
        advance(time, SCHEDULED_TICK)
    advance(period.end, READING)
    while events and isinstance(events[-1], Refit):
        events.pop()
    return events
