"""What one portfolio does with its members' forecasts and readings, live and in backtests."""

import numpy as np

from sunvane.config import COMBINED, OFFICIAL, Config
from sunvane.core.arrays import nullable
from sunvane.core.site import Site
from sunvane.core.times import DAY, HORIZON, HOUR, ceil_to
from sunvane.engine.schedule import tick_after
from sunvane.ingest.vendors import POOL_MEMORY
from sunvane.messages import Forecast, Readings, Tick, topics
from sunvane.messages.context import Context
from sunvane.messages.flags import FAULTS
from sunvane.messages.inbox import STEPS_IN_MESSAGE
from sunvane.messages.internal import MemberUpdate
from sunvane.messages.state import stamp
from sunvane.models.history import ReadingBatch, TimeSeries
from sunvane.products.combining.delivery import delivered_by_portfolio, upper_bound
from sunvane.products.combining.pool import Pool
from sunvane.products.portfolio.dependence import fit_dependence
from sunvane.products.portfolio.member_overrides import MemberOverrides
from sunvane.products.portfolio.member_state import MemberState
from sunvane.products.portfolio.pending import PendingChange, PendingWork
from sunvane.products.portfolio.rounds import ForecastQueue, Round
from sunvane.products.portfolio.sums import add_forecasts, add_readings
from sunvane.products.portfolio.warnings import with_warnings
from sunvane.products.warnings import alerts

SUM_OF_MEMBERS = "sum of members"  # its name among the inputs of `combined`
_SUMS_KEPT = 150 * DAY  # longer than members' readings, so that a revision number never restarts


class Aggregator:
    def __init__(self, config: Config, context: Context, horizon: int = HORIZON) -> None:
        self._config, self._context, self._horizon = config, context, horizon
        self._portfolio = config.portfolios[context.key]
        self._pending = context.cached("pending", lambda: PendingWork(context))
        self._rounds, self._unsummed = self._pending.rounds, self._pending.unsummed

    def member(self, name: str) -> MemberState:
        return MemberState(self._context, name)

    def _member_overrides(self) -> MemberOverrides:
        used = self._rounds.streams.get(OFFICIAL, ForecastQueue()).used
        return MemberOverrides(
            self._config,
            self._context,
            lambda name: self.member(name).forecast(OFFICIAL, used[name]) if name in used else None,
        )

    def take(self, update: MemberUpdate) -> None:
        members, ends, queued, run = self._portfolio.members, {}, None, 0
        if update.desk:
            issued = self._rounds.streams.get(OFFICIAL, ForecastQueue()).issued
            self._member_overrides().pass_on(update.desk, issued)
        if update.vendor and self._context.key in self._config.pooled:
            Pool(self._config, self._context).add(update.vendor)
        if (readings := update.readings) and readings.of in members:
            self.member(readings.of).add_readings(ReadingBatch.of([readings]))
            step = self._portfolio.site.step
            ends = {ceil_to(end, step): readings.available_at for end in readings.interval_end}
        if (forecast := update.forecast) and forecast.site in members:
            if update.rewound:
                self._rewind(forecast.site, forecast.issue_time)
            label = OFFICIAL if update.official else forecast.model
            self.member(forecast.site).add_forecast(label, forecast, update.limits)
            reissue = update.reissue or (update.official and self._is_alone(forecast))
            queued = label, forecast.site, forecast.issue_time, update.on_run, reissue
            run = forecast.weather_run or 0
        change = update.time, update.coming, update.retract, [*ends.items()], queued, run
        self._pending.add(PendingChange(*change), self._context)

    def _is_alone(self, forecast: Forecast) -> bool:
        """Whether no other member has a reason to issue now too, so that waiting would gain nothing.

        That is so for a run that only this member uses, that reached it late or that was corrected.
        """
        config, rounds, now = self._config, self._rounds, forecast.issue_time
        stream = rounds.streams.get(OFFICIAL, ForecastQueue())
        if stream.waiting or now <= stream.closed:
            return False
        site = config.sites[forecast.site]
        sources, run = {*config.sources_of(site)}, forecast.weather_run or 0

        def may_issue(other: Site) -> bool:
            if other.id not in stream.used or rounds.coming.get(other.id, 0) > now:
                return True
            if tick_after(config, other, stream.used[other.id]) <= now:
                return True
            shared = sources.intersection(config.sources_of(other))
            # With several sources, an older run of another one may have caused the forecast.
            cause_is_known = len(sources) == 1 or run > rounds.weather_run.get(site.id, 0)
            return bool(shared) and not (
                cause_is_known and rounds.weather_run.get(other.id, 0) >= run
            )

        others = [m.site for name, m in self._portfolio.members.items() if name != site.id]
        return bool(others) and not any(map(may_issue, others))

    def _rewind(self, member: str, to: int) -> None:
        """A member's clock was set back. If the portfolio's had followed it, that goes back too."""
        last_issue = self._rounds.streams.get(OFFICIAL, ForecastQueue()).issued
        self.member(member).rewind(to)
        for label, issue_time in self._rounds.rewind(member, to):
            self.member(member).drop_forecast(label, issue_time)
        self._pending.save(self._context)
        if last_issue > to + self._portfolio.table.deadline:
            self._context.delete_from("said/", stamp(to + 1))
            if self._context.key in self._config.pooled:
                Pool(self._config, self._context).rewind(to, [SUM_OF_MEMBERS])
            self._send_tick(to, rewound=True)

    def _send_tick(self, time: int, rewound: bool = False) -> None:
        site = self._portfolio.site
        official = self._config.official_of(site)
        tick = Tick(site=site.id, available_at=time, models=[], official=official, rewound=rewound)
        self._context.send(topics.INPUTS, tick)

    def flush(self) -> None:
        """Publish the sums that are ready. Each takes every member, so updates are best batched."""
        config, rounds, members = self._config, self._rounds, self._portfolio.members
        if self._unsummed:
            self._publish_readings()

        def next_tick(name: str, time: int) -> int:
            return tick_after(config, config.sites[name], time - 1)

        for label, queue in rounds.streams.items():
            queue.waiting = {
                name: times for name, times in queue.waiting.items() if name in members
            }
            while queue.waiting:
                start = queue.oldest()
                current = [n for n in members if members[n].belongs_within(start, start + HORIZON)]
                closed = rounds.close(label, current, self._portfolio.table.deadline, next_tick)
                if closed is None:
                    break
                self._publish_forecast(label, closed, current)
        self._pending.save(self._context)

    def _publish_readings(self) -> None:
        context, ends, changed = self._context, sorted(self._unsummed), []
        readings = {name: self.member(name).readings() for name in self._portfolio.members}
        sums, bits = add_readings(self._portfolio, readings, np.array(ends))
        for end, power, flags in zip(ends, nullable(sums.round(9)), bits.tolist(), strict=True):
            old_power, old_flags, revision = context.get_json(f"said/{stamp(end)}", [None, 0, -1])
            if power != old_power or (power is not None and flags != old_flags):
                context.put_json(f"said/{stamp(end)}", [power, flags, revision + 1])
                changed.append((end, power, revision + 1, flags))
        head = {
            "site": context.key,
            "of": context.key,
            "available_at": max(self._unsummed.values()),
        }
        for start in range(0, len(changed), STEPS_IN_MESSAGE):
            columns = zip(*changed[start : start + STEPS_IN_MESSAGE], strict=True)
            fields = dict(zip(("interval_end", "power", "revision", "flags"), columns, strict=True))
            context.send(topics.INPUTS, Readings.model_validate(head | fields))
        context.delete_range("said/", stamp(ends[-1] - _SUMS_KEPT))
        self._unsummed.clear()

    def _take_answers(self, label: str, closed: Round) -> dict[str, Forecast]:
        """Each answering member's newest forecast, which replaces the one used before."""
        used, forecasts = self._rounds.streams[label].used, {}
        for name, answers in closed.answers.items():
            member = self.member(name)
            for issue_time, on_run in answers:
                forecasts[name] = member.forecast(label, issue_time)
                if on_run:
                    member.extend_record(label, forecasts[name])
                if name in used:
                    member.drop_forecast(label, used[name])
                used[name] = issue_time
        return forecasts

    def _publish_forecast(self, label: str, closed: Round, members: list[str]) -> None:
        config, context, portfolio = self._config, self._context, self._portfolio
        queue, now = self._rounds.streams[label], closed.issue_time
        answers = self._take_answers(label, closed)
        if now is None or answers.keys().isdisjoint(members):
            return
        forecasts = {
            name: answers.get(name) or self.member(name).forecast(label, queue.used[name])
            for name in members
            if name in queue.used
        }

        def missed_a_tick(name: str) -> bool:
            return tick_after(config, config.sites[name], queue.used[name]) <= queue.closed

        official = label == OFFICIAL
        late = [n for n in members if n not in forecasts or (official and missed_a_tick(n))]
        records = {name: self.member(name).record(label) for name in portfolio.members}
        readings = {name: self.member(name).sound_readings(now) for name in portfolio.members}
        dependence = fit_dependence(portfolio, records, readings, now)
        percents = config.forecast.quantiles
        total = add_forecasts(portfolio, forecasts, late, dependence, now, percents, self._horizon)
        on_run = any(on_run for each in closed.answers.values() for _, on_run in each)
        if official:
            total = total.model_copy(update={"model": config.sum_name(context.key)})
            if context.key in config.pooled:
                published, on_run = self._pool(total, forecasts, on_run)
            else:
                published = total = with_warnings(config, total, forecasts)
            alerts.warn(portfolio.site, published, config.alerts.warn_from, context)
            self._send_tick(now)
            context.send(topics.OFFICIAL, self._member_overrides().added_to(published))
            names = ", ".join(late[:10])
            detail = f"{len(late)} of {len(members)} members missed the deadline: {names}"
            context.alert("late-member", OFFICIAL, now, detail if late else None)
        if not official or on_run:
            context.send(topics.MODEL_FORECASTS, total)

    def _pool(
        self, total: Forecast, parts: dict[str, Forecast], on_run: bool
    ) -> tuple[Forecast, bool]:
        """The official forecast, and whether `combined` was published among the models' too."""
        config, portfolio, now = self._config, self._portfolio, total.issue_time
        pool, official = Pool(config, self._context), config.official_of(portfolio.site)
        among_models = on_run or pool.is_due(now)
        ends = np.arange(ceil_to(now - POOL_MEMORY, HOUR), now + 1, HOUR)
        known = {name: self.member(name).readings(now) for name in portfolio.members}
        power, flags = add_readings(portfolio, known, ends)
        readings = TimeSeries(ends, np.where(flags & FAULTS, np.nan, power))
        pooled = pool.issue(
            {SUM_OF_MEMBERS: total}, readings, upper_bound(portfolio, total), official
        )
        limits = {n: self.member(n).limits(OFFICIAL, part.issue_time) for n, part in parts.items()}
        pooled = {n: delivered_by_portfolio(portfolio, f, total, limits) for n, f in pooled.items()}
        pooled[official] = with_warnings(config, pooled[official], parts)
        if among_models:
            self._context.send(topics.MODEL_FORECASTS, pooled[COMBINED])
        return pooled[official], among_models
