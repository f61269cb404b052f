"""Follows what members share, and publishes the portfolio's readings, ticks and forecasts."""

from collections.abc import Iterator

import numpy as np
from pydantic import TypeAdapter

from sunvane.config import OFFICIAL, Config
from sunvane.config.portfolio import Portfolio
from sunvane.core.arrays import nullable
from sunvane.core.times import DAY, HORIZON, ceil_to
from sunvane.engine.schedule import tick_after
from sunvane.messages import Forecast, Readings, Tick, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import MemberUpdate
from sunvane.messages.state import State, stamp
from sunvane.products.portfolio.dependence import learn
from sunvane.products.portfolio.member_state import MemberState
from sunvane.products.portfolio.rounds import ForecastQueue, Round, Rounds
from sunvane.products.portfolio.sums import add_forecasts, add_readings
from sunvane.products.portfolio.warnings import with_warnings
from sunvane.products.warnings import alerts
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service

_ROUNDS = TypeAdapter(Rounds)
_STEPS_IN_MESSAGE = 800


class Aggregator(Service):
    group = "portfolio"
    topics = (topics.MEMBERS,)

    def __init__(self, config: Config) -> None:
        self._config = config

    def handle(self, record: Record, context: Context) -> bool:
        if (portfolio := self._config.portfolios.get(context.key)) is None:
            return True
        share, rounds = MemberUpdate.model_validate_json(record.value), _rounds(context)
        rounds.clock = max(rounds.clock, share.time)
        for name, time in share.coming.items():
            rounds.coming[name] = time if share.retract else max(rounds.coming.get(name, 0), time)
        if share.retract:
            rounds.clock = min(rounds.clock, max(rounds.coming.values()))
        if share.rewound and share.forecast and share.forecast.site in portfolio.members:
            self._rewind(rounds, share.forecast, context)
        if (readings := share.readings) and readings.of in portfolio.members:
            MemberState(context, readings.of).add_readings(readings)
            news = context.cached("news", dict[int, int])
            for end in {ceil_to(end, portfolio.site.step) for end in readings.interval_end}:
                news[end] = max(news.get(end, 0), readings.available_at)
        if (forecast := share.forecast) and forecast.site in portfolio.members:
            label = OFFICIAL if share.official else forecast.model
            if share.official:
                rounds.heard[forecast.site] = forecast.issue_time
                rounds.last_run |= {forecast.site: forecast.issue_time} if share.on_run else {}
            MemberState(context, forecast.site).add_forecast(label, forecast)
            stream = rounds.streams.setdefault(label, ForecastQueue())
            stream.waiting.setdefault(forecast.site, []).append((forecast.issue_time, share.on_run))
            stream.reissues += [forecast.issue_time] if share.reissue else []
        return True

    def _rewind(self, rounds: Rounds, forecast: Forecast, context: Context) -> None:
        """A member's clock was set back. If the portfolio's had followed it, that goes back too."""
        to, holding = forecast.issue_time, MemberState(context, forecast.site)
        holding.rewind(to)
        ahead = (
            rounds.streams.get(OFFICIAL, ForecastQueue()).issued
            > to + self._config.portfolios[context.key].table.deadline
        )
        for label, issue_time in rounds.rewind(forecast.site, to):
            holding.drop_forecast(label, issue_time)
        if ahead:
            context.delete_from("said/", stamp(to + 1))
            official = self._config.official_of(self._config.subjects[context.key])
            tick = Tick(
                site=context.key, available_at=to, models=[], official=official, rewound=True
            )
            context.send(topics.INPUTS, tick)

    def flush(self, context: Context) -> None:
        """Sums wait for the end of a batch, since each takes every member."""
        if (portfolio := self._config.portfolios.get(context.key)) is None:
            return
        rounds, config = _rounds(context), self._config
        self._add_readings(portfolio, context)

        def next_tick(name: str, time: int) -> int:
            return tick_after(config, config.sites[name], time - 1)

        for label, stream in rounds.streams.items():
            for name in stream.waiting.keys() - portfolio.members.keys():
                del stream.waiting[name]
            while stream.waiting:
                first = min(queue[0][0] for queue in stream.waiting.values())
                members = [
                    name
                    for name, member in portfolio.members.items()
                    if member.belongs_within(first, first + HORIZON)
                ]
                found = rounds.close(label, members, portfolio.table.deadline, next_tick)
                if found is None:
                    break
                self._issue(portfolio, label, stream, found, members, context)
        context.put("rounds", _ROUNDS.dump_json(rounds))

    def _add_readings(self, portfolio: Portfolio, context: Context) -> None:
        news = context.cached("news", dict[int, int])
        if not news:
            return
        held = {name: MemberState(context, name).readings() for name in portfolio.members}
        ends, changed = np.array(sorted(news)), []
        power, flags = add_readings(portfolio, held, ends)
        for end, value, bits in zip(
            ends.tolist(), nullable(power.round(9)), flags.tolist(), strict=True
        ):
            row = f"said/{stamp(end)}"
            *said, revision = context.get_json(row, [None, 0, -1])
            if value != said[0] or (value is not None and bits != said[1]):
                context.put_json(row, [value, bits, revision + 1])
                changed.append((end, value, revision + 1, bits))
        for start in range(0, len(changed), _STEPS_IN_MESSAGE):
            columns = map(list, zip(*changed[start : start + _STEPS_IN_MESSAGE], strict=True))
            fields = dict(zip(("interval_end", "power", "revision", "flags"), columns, strict=True))
            message = {"site": context.key, "of": context.key, "available_at": max(news.values())}
            context.send(topics.INPUTS, Readings.model_validate(message | fields))
        context.delete_range("said/", stamp(max(news) - 150 * DAY))
        news.clear()

    def _issue(
        self,
        portfolio: Portfolio,
        label: str,
        stream: ForecastQueue,
        found: Round,
        members: list[str],
        context: Context,
    ) -> None:
        config, now = self._config, found.issue_time
        holdings = {name: MemberState(context, name) for name in portfolio.members}
        forecasts: dict[str, Forecast] = {}
        for name, answers in found.answers.items():
            for issue_time, on_run in answers:
                forecasts[name] = holdings[name].forecast(label, issue_time)
                if on_run:
                    holdings[name].note(label, forecasts[name])
                if name in stream.used:
                    holdings[name].drop_forecast(label, stream.used[name])
                stream.used[name] = issue_time
        if now is None or not found.answers.keys() & members:
            return
        forecasts = {
            name: forecasts.get(name) or holdings[name].forecast(label, stream.used[name])
            for name in members
            if name in stream.used
        }
        late = [
            name
            for name in members
            if name not in stream.used
            or (
                label == OFFICIAL
                and tick_after(config, config.sites[name], stream.used[name]) <= stream.closed
            )
        ]
        records = {name: own.record(label) for name, own in holdings.items()}
        readings = {name: own.sound_readings(now) for name, own in holdings.items()}
        dependence = learn(portfolio, records, readings, now)
        total = add_forecasts(
            portfolio, forecasts, late, dependence, now, config.forecast.quantiles
        )
        if label != OFFICIAL:
            context.send(topics.MODEL_FORECASTS, total)
            return
        total = total.model_copy(update={"model": config.official_of(portfolio.site)})
        total = with_warnings(portfolio, total, forecasts)
        alerts.warn(portfolio.site, total, config.alerts.warn_from, context)
        on_run = any(on_run for answers in found.answers.values() for _, on_run in answers)
        context.send(
            topics.INPUTS, Tick(site=context.key, available_at=now, models=[], official=total.model)
        )
        context.send(topics.OFFICIAL, total)
        if on_run:
            context.send(topics.MODEL_FORECASTS, total)
        detail = (
            f"{len(late)} of {len(members)} members missed the deadline: {', '.join(late[:10])}"
        )
        context.alert("late-member", OFFICIAL, now, detail if late else None)

    def gauges(self, state: State) -> Iterator[Gauge]:
        if state.key in self._config.portfolios and (stored := state.get_json("rounds")):
            labels, site = {"site": state.key}, self._config.subjects[state.key]
            yield Gauge("clock_timestamp_seconds", labels, stored["clock"])
            yield Gauge("schedule_seconds", labels, max(self._config.forecast.every, site.step))


def _rounds(context: Context) -> Rounds:
    return context.cached("rounds", lambda: _ROUNDS.validate_json(context.get("rounds") or b"{}"))
