"""Sunvane's forecasts as pandas frames, from the HTTP API or from Kafka."""

import io
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from datetime import date, datetime
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import quote

import httpx
import pandas as pd

from sunvane.config import load_config
from sunvane.core.errors import require_known
from sunvane.messages.http import Receipt, SiteStatus
from sunvane.products.registry import publications_by_topic

__all__ = ["ApiError", "Client", "from_kafka"]

When = datetime | str | None
"""With a zone."""


class ApiError(Exception):
    def __init__(self, status: int, detail: str) -> None:
        super().__init__(f"{status}: {detail}")
        self.status, self.detail = status, detail


def _text(value: object) -> object:
    return value.isoformat() if isinstance(value, date) else value


class Client:
    """The token is `SUNVANE_TOKEN` unless one is given. Times in frames are in UTC."""

    def __init__(self, url: str = "http://127.0.0.1:8000", token: str | None = None) -> None:
        token = token or os.environ.get("SUNVANE_TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._http = httpx.Client(
            base_url=f"{url.rstrip('/')}/api/v1/", headers=headers, timeout=60
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def _ask(
        self, site: str | None, route: str, options: Mapping[str, Any], **body: Any
    ) -> httpx.Response:
        path = route if site is None else f"sites/{quote(site, safe='')}/{route}"
        params: Any = {name: _text(value) for name, value in options.items() if value is not None}
        answer = self._http.request("POST" if body else "GET", path, params=params, **body)
        if answer.is_error:
            is_json = "json" in answer.headers.get("content-type", "")
            detail = answer.json().get("detail") if is_json else None
            raise ApiError(answer.status_code, str(detail or answer.text))
        return answer

    def _frame(self, site: str | None, route: str, **options: Any) -> pd.DataFrame:
        """All its pages."""
        frames = []
        while True:
            answer = self._ask(site, route, {**options, "format": "parquet"})
            frames.append(pd.read_parquet(io.BytesIO(answer.content)))
            if "next" not in answer.links:
                return pd.concat(frames, ignore_index=True)
            options["after"] = httpx.URL(answer.links["next"]["url"]).params["after"]

    def sites(self) -> pd.DataFrame:
        return self._frame(None, "sites")

    def forecast(self, site: str, *, model: str = "official", as_of: When = None) -> pd.DataFrame:
        """The latest, or the one that stood at `as_of`."""
        return self._frame(site, "forecast", model=model, as_of=as_of)

    def forecasts(
        self, site: str, *, start: When = None, end: When = None, model: str = "official"
    ) -> pd.DataFrame:
        """All that were issued in [start, end)."""
        return self._frame(site, "forecasts", model=model, **{"from": start, "to": end})

    def day_ahead(
        self, site: str, *, day: date | str | None = None, revision: int | None = None
    ) -> pd.DataFrame:
        return self.product(site, "day-ahead", day=day, revision=revision)

    def product(
        self, site: str, name: str, *, day: date | str | None = None, revision: int | None = None
    ) -> pd.DataFrame:
        return self._frame(site, quote(name, safe=""), day=day, revision=revision)

    def scenarios(
        self, site: str, *, count: int = 100, as_of: When = None, members: bool = False
    ) -> pd.DataFrame:
        return self._frame(site, "scenarios", count=count, as_of=as_of, members=members)

    def energy(self, site: str, *, as_of: When = None, timezone: str | None = None) -> pd.DataFrame:
        return self._frame(site, "energy", as_of=as_of, timezone=timezone)

    def probability(
        self,
        site: str,
        event: Literal["above", "below", "ramp", "ramp-up", "ramp-down"],
        power: float,
        *,
        within: str = "1h",
        start: When = None,
        end: When = None,
    ) -> float:
        """That power crosses a threshold, or moves by so much `within` a time, from `start` to `end`."""
        options = {"event": event, "power": power, "within": within, "from": start, "to": end}
        return float(self._ask(site, "probability", options).json()["probability"])

    def readings(self, site: str, *, start: When = None, end: When = None) -> pd.DataFrame:
        return self._frame(site, "readings", **{"from": start, "to": end})

    def warnings(self, site: str, *, as_of: When = None) -> pd.DataFrame:
        """Of storms, ramps, icing and snow, each with a period, a probability and a size."""
        return self._frame(site, "warnings", as_of=as_of)

    def availability(self, site: str, *, start: When = None, end: When = None) -> pd.DataFrame:
        """The entries in force at some time from `start` (by default, now) to `end`."""
        return self._frame(site, "availability", **{"from": start, "to": end})

    def scores(self, site: str) -> pd.DataFrame:
        return self._frame(site, "scores")

    def alerts(self, site: str | None = None) -> pd.DataFrame:
        """Those raised now in the fleet, or one site's history."""
        return self._frame(site, "alerts")

    def models(self, site: str) -> pd.DataFrame:
        return self._frame(site, "models")

    def send(
        self,
        stream: Literal["readings", "nwp", "availability"],
        rows: pd.DataFrame,
        *,
        revision: int | None = None,
    ) -> Receipt:
        """Rows in the layout of the input files. `revision` is that of the rows that give none."""
        answer = self._ask(
            None, stream, {"revision": revision}, content=rows.to_parquet(index=False)
        )
        return Receipt.model_validate_json(answer.content)

    def receipt(self, id: str) -> Receipt:
        """What has become of the rows of a receipt that was `pending`."""
        return Receipt.model_validate_json(self._ask(None, "receipt", {"id": id}).content)

    def status(self, site: str) -> SiteStatus:
        """What is wrong with a site, what to do about it, and what was refused lately."""
        return SiteStatus.model_validate_json(self._ask(site, "status", {}).content)

    def override(
        self,
        site: str,
        day: date | str,
        power: "pd.Series[float]",
        *,
        why: str,
        who: str | None = None,
    ) -> None:
        """`power` is indexed by the ends of the steps to change."""
        steps = {"valid_time": list(map(_text, power.index)), "power": power.tolist()}
        self._ask(site, "overrides", {}, json={"day": str(day), "who": who, "why": why, **steps})


def from_kafka(
    config: str | Path,
    topic: str = "forecasts.official",
    *,
    sites: Collection[str] | None = None,
    follow: bool = False,
) -> Iterator[pd.DataFrame]:
    """A frame for each committed forecast on a topic. With `follow`, it then waits for more."""
    from sunvane.streams.kafka import KafkaLog

    require_known("topic", topic, publications := publications_by_topic())
    publication = publications[topic]
    with closing(KafkaLog(load_config(config))) as log:
        for record in log.read(topic, follow):
            if sites is None or record.key in sites:
                yield publication.to_frame([publication.decode(record.value)])
