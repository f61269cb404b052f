"""A desk without a log, to be sent forecasts, readings and prices."""

import numpy as np

from sunvane.core.times import HOUR
from sunvane.messages import RawPrice, Readings, topics
from sunvane.messages.context import LocalContext
from sunvane.messages.internal import DeskMessage
from sunvane.products.desk import take_forecast, take_message
from support.fleet import WIND, make_config, normal_forecast


def price(end, known, length=HOUR, **values):
    span = {"interval_start": end - length, "interval_end": end}
    return RawPrice(market="de", available_at=known, **span, **values)


class Desk:
    """Of the site `hill`, or with `members`, of the portfolio `both`."""

    def __init__(self, site=None, members=(), **market):
        name = "both" if members else "hill"
        self.config = make_config(
            *members or [{**WIND, "capacity": 100, **(site or {})}],
            portfolio=[{"id": name, "sites": [m["id"] for m in members]}] if members else [],
            market={"de": {"timezone": "Europe/Berlin", "sites": [name], **market}},
        )
        self.context, self.sent = LocalContext(name), []
        self.context.send = lambda topic, message: self.sent.append((topic, message))

    def forecast(self, time, mean, deviation=5, **changes):
        site = self.config.subjects[self.context.key]
        forecast = normal_forecast(site.id, mean, deviation, time)
        changed = forecast.model_copy(update={"unit": site.unit, **changes})
        take_forecast(self.config, changed, self.context)
        return self

    def take(self, time, **fields):
        take_message(self.config, DeskMessage(time=time, **fields), self.context)
        return self

    def meter(self, time, ends, power, flags=0, of="hill", **more):
        columns = {"power": power, "flags": flags, "revision": 0}
        columns = {name: np.broadcast_to(v, len(ends)).tolist() for name, v in columns.items()}
        readings = Readings(site=of, of=of, available_at=time, interval_end=ends, **columns, **more)
        return self.take(time, readings=readings)

    def prices(self, time, ends, **values):
        return self.take(time, prices=[price(end, time, **values) for end in ends])

    def of(self, topic):
        return [message for name, message in self.sent if name == topic]

    def settlement(self, day):
        return [message for message in self.of(topics.SETTLEMENT) if message.day == day][-1]
