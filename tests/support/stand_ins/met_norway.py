"""MET Norway's Locationforecast 2.0, with the rules of its terms of service and status codes."""

import json
import re

from sunvane.core.times import HOUR, MINUTE, iso
from support.stand_ins.server import StandIn, http_date, wind


class MetNorway(StandIn):
    """The Nordic area has a new run each hour, and the rest of the world every six."""

    def __init__(self, clock):
        super().__init__(clock)
        self.status = 200  # 203 once the version is deprecated
        self.breaches = []  # of the terms, by requests that are answered all the same
        self._expires = {}

    def answer(self, asked):
        place, now = (asked.query["lat"], asked.query["lon"]), int(self.clock.now)
        identified = re.fullmatch(r"\S+ \S+\.\S+", asked.headers.get("User-Agent", ""))
        if asked.path != "/weatherapi/locationforecast/2.0/complete":
            return 404, b"Not Found", {}
        if not identified or any(len(part.partition(".")[2]) > 4 for part in place):
            return 403, b"<html>403 Forbidden</html>", {}
        if now < self._expires.get(place, 0):
            self.breaches.append(f"{place} was asked for before it expired")
        if place in self._expires and "If-Modified-Since" not in asked.headers:
            self.breaches.append(f"{place} was asked for without If-Modified-Since")
        self._expires[place] = now + 25 * MINUTE
        modified = now // HOUR * HOUR  # each hour, the past step is dropped
        headers = {"Expires": http_date(self._expires[place]), "Last-Modified": http_date(modified)}
        if asked.headers.get("If-Modified-Since") == headers["Last-Modified"]:
            return 304, b"", headers
        cycle = HOUR if float(place[0]) > 55 else 6 * HOUR
        return self.status, self._forecast(place, now // cycle * cycle - 1743, modified), headers

    def _forecast(self, place, updated, first):
        times = [*range(first, first + 60 * HOUR, HOUR)]
        times += range(times[-1] // (6 * HOUR) * 6 * HOUR + 6 * HOUR, first + 216 * HOUR, 6 * HOUR)
        units = {
            "air_temperature": "celsius",
            "wind_speed": "m/s",
            "wind_from_direction": "degrees",
        }
        series = [
            {
                "time": iso(time),
                "data": {
                    "instant": {
                        "details": dict(
                            zip(units, (12, round(0.7 * wind(time), 1), 270), strict=True)
                        )
                    }
                },
            }
            for time in times
        ]
        feature = {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [float(place[1]), float(place[0]), 25]},
            "properties": {
                "meta": {"updated_at": iso(updated), "units": units},
                "timeseries": series,
            },
        }
        return json.dumps(feature).encode()
