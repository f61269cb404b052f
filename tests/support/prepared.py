"""A simulated fleet of any size whose status rows are written directly, so that no forecast is made."""

from datetime import UTC, datetime, timedelta

import numpy as np
import orjson

from sunvane.core.times import HOUR, iso
from sunvane.messages import Alert
from sunvane.messages.state import STATE_FORMAT
from support.fleet import make_config

TOWNS = [(54.6, 9.1), (52.4, 13.0), (48.5, 11.2), (56.2, 9.0), (41.6, -1.5), (57.2, -3.5), (47, 2)]


def prepared_config(count, **tables):
    """Every 3rd site is solar and in kW, and every 50th has no coordinates."""
    random, sites = np.random.default_rng(1), []
    for n in range(count):
        latitude, longitude = TOWNS[n % len(TOWNS)] + random.normal(0, [0.6, 1])
        site = {"id": f"s{n:05d}", "name": f"Plant {n}", "kind": "wind", "capacity": 2 + n % 40}
        if n % 3 == 2 and n % 50:
            site |= {"kind": "solar", "unit": "kW", "capacity": 500 + 100 * (n % 70)}
        if n % 50:
            site |= {"latitude": round(latitude, 3), "longitude": round(longitude, 3)}
        sites.append(site)
    groups = [sites[first : first + 100] for first in range(0, count, 100)]
    portfolios = [
        {"id": f"p{n}", "name": f"Portfolio {n}", "sites": [site["id"] for site in group]}
        for n, group in enumerate(groups)
    ]
    return make_config(*sites, portfolio=portfolios, **tables)


def _row(n, site, now):
    hour = now - now % HOUR
    row = {
        "clock": now,
        "issue_time": hour,
        "weather_run": hour - (3 + n % 4) * HOUR,
        "weather_source": "gfs",
        "runs": {"gfs": hour - (3 + n % 4) * HOUR},
        "last_reading": hour - 9 * HOUR * (n % 23 == 5),
        "meter": (site.capacity / 4, 0),
        "fallback_share": 0,
        "next_day": str(datetime.fromtimestamp(now, UTC).date() + timedelta(days=1)),
        "next_day_energy": site.capacity * (3 + n % 9),
        "ncrps": None if n % 10 == 9 else 0.04 + n % 17 / 400,
        "warnings": [
            (
                "ramp",
                hour + (first := lead + n % 9) * HOUR,
                hour + (first + 4) * HOUR,
                0.4,
                size,
                True,
            )
            for lead, size in ((5, 0.5), (28, -0.45), (50, 0.5))
            if site.kind == "wind"
        ],
        "limits": [("outage", hour - HOUR, hour + (6 + n % 30) * HOUR, 0)] * (n % 31 == 7),
        "restriction": (0, None) if n % 97 == 3 else None,
        "raised": {},
    }
    if n % len(TOWNS) == 5 and site.kind == "wind":
        row["warnings"].append(
            ("storm", hour + (20 + n % 5) * HOUR, hour + 33 * HOUR, 0.3, -0.8, True)
        )
    for every, name, subject, detail in (
        (19, "stale-weather", "gfs", f"a run is overdue; the newest sound run is from {iso(hour)}"),
        (97, "unannounced-outage", "plant", f"Since {iso(hour)} the plant has stopped"),
    ):
        if n % every == 3:
            fields = {"name": name, "subject": subject, "time": now - n, "detail": detail}
            alert = Alert(site=site.id, state="raised", **fields)
            row["raised"][f"{name}/{subject}"] = alert.model_dump(mode="json")
    return row


def write_rows(log, config, now):
    rows = {
        name: {"status": STATE_FORMAT + orjson.dumps(_row(n, site, now))}
        for n, (name, site) in enumerate(config.subjects.items())
    }
    with log.db.transaction():
        log.table("gateway").write(rows)
