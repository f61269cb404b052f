"""Sunvane's forecasts as pandas frames, from the HTTP API or from Kafka.

The examples use a simulated 10 MW wind farm, `hill`, whose last reading is of 2025-05-02 13:00 UTC.
"""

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
from sunvane.messages import Override
from sunvane.messages.changes import Explanation, ForecastChange
from sunvane.messages.http import Acknowledgement, Identity, Receipt, SiteStatus
from sunvane.products.registry import publications_by_topic

__all__ = ["ApiError", "Client", "from_kafka"]

TimeArg = datetime | str | None
"""A datetime with a time zone, or ISO 8601 text such as "2025-06-01T10:00Z"."""


class ApiError(Exception):
    """The API refused a request.

    Attributes:
        status: The HTTP status code.
        detail: The API's explanation.

    Examples:
        >>> try:
        ...     client.forecast("nowhere")
        ... except ApiError as error:
        ...     print(error.status, error.detail)
        404 no site has that id
    """

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(f"{status}: {detail}")
        self.status, self.detail = status, detail


def _text(value: object) -> object:
    return value.isoformat() if isinstance(value, date) else value


class Client:
    """A connection to Sunvane's HTTP API.

    Times in its frames are in UTC, and mark the end of an interval. Power is the interval's mean, in
    the site's unit. Methods fetch every page of a list, and wait up to 60 seconds for each. They
    raise `ApiError` if the API refuses a request, and `httpx.TransportError` if it cannot be reached.

    Args:
        url: The gateway's address. Default: "http://127.0.0.1:8000".
        token: An API token. Default: the environment variable `SUNVANE_TOKEN`, if it is set.

    Examples:
        >>> with Client("http://127.0.0.1:8000") as sunvane:
        ...     len(sunvane.forecast("hill"))
        72
    """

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
        """Close the connection. A `with` block does this at its end.

        Examples:
            >>> Client().close()
        """
        self._http.close()

    def _request(
        self,
        site: str | None,
        route: str,
        options: Mapping[str, Any],
        method: str = "GET",
        **body: Any,
    ) -> httpx.Response:
        path = route if site is None else f"sites/{quote(site, safe='')}/{route}"
        params: Any = {name: _text(value) for name, value in options.items() if value is not None}
        response = self._http.request("POST" if body else method, path, params=params, **body)
        if response.is_error:
            is_json = "json" in response.headers.get("content-type", "")
            detail = response.json().get("detail") if is_json else None
            raise ApiError(response.status_code, str(detail or response.text))
        return response

    def _frame(self, site: str | None, route: str, **options: Any) -> pd.DataFrame:
        """Every page of a route's response, as one frame."""
        frames = []
        while True:
            response = self._request(site, route, {**options, "format": "parquet"})
            frames.append(pd.read_parquet(io.BytesIO(response.content)))
            if "next" not in response.links:
                return pd.concat(frames, ignore_index=True)
            options["after"] = httpx.URL(response.links["next"]["url"]).params["after"]

    def me(self) -> Identity:
        """Who the token belongs to, and what it may do.

        Returns:
            The token's `name`, whether it may `write`, and its `sites` (None for all).

        Examples:
            >>> client.me().write
            True
        """
        return Identity.model_validate_json(self._request(None, "me", {}).content)

    def sites(self) -> pd.DataFrame:
        """The sites and portfolios that the token may see.

        Returns:
            A row for each, with `id`, `kind`, `capacity`, `unit`, the latest `issue_time` and
            `last_reading`, `next_day_energy` (the unit times hours), and what needs `attention`.

        Examples:
            >>> client.sites()[["id", "capacity", "unit"]].values.tolist()
            [['hill', 10.0, 'MW']]
        """
        return self._frame(None, "sites")

    def fleet(self, *, sort: str = "state", **filters: Any) -> pd.DataFrame:
        """The sites and portfolios that match, as the control room lists them.

        Args:
            sort: "state", "name", "capacity", "next_day_energy", "weather_age", "reading_age" or
                "ncrps". A leading minus sign reverses it. Default: the most urgent first.
            **filters: `search` (words in an id, a name or a reason), `state` ("urgent", "check",
                "limited" or "well", or a list of them), `kind`, `portfolio`, `site` and `placed`.

        Returns:
            The columns of `sites`, and the `reasons` for each one's `state`.

        Examples:
            >>> client.fleet(kind="wind", search="outage")["id"].tolist()
            ['hill']
        """
        return self._frame(None, "fleet", sort=sort, limit=5000, **filters)

    def places(self, **filters: Any) -> pd.DataFrame:
        """Where the sites are. Takes the filters of `fleet`.

        Returns:
            A row for each site that has coordinates, with `id`, `name`, `state`, and `latitude` and
            `longitude` in degrees north and east.

        Examples:
            >>> client.places()["id"].tolist()
            ['hill']
        """
        return pd.DataFrame(self._request(None, "fleet/places", filters).json()).drop(
            columns="unplaced"
        )

    def timeline(self, *, event: str | None = None, **filters: Any) -> pd.DataFrame:
        """The warnings, outages and set points of the next 72 hours. Takes the filters of `fleet`.

        Args:
            event: "storm", "icing", "snow", "ramp-up", "ramp-down", "outage" or "set-point".
                Default: all.

        Returns:
            A row for each, with `site`, `kind`, `start`, `end`, a warning's `probability`, and `power`
            in the site's unit: a warning's change, what stays in service, or the set point.

        Examples:
            >>> client.timeline(event="outage")["power"].tolist()
            [6.0]
        """
        return self._frame(None, "fleet/timeline", event=event, limit=5000, **filters)

    def open_alerts(self, **filters: Any) -> pd.DataFrame:
        """The raised alerts that need attention, in plain words. Takes the filters of `fleet`.

        Returns:
            A row for each, with `site`, `name`, `subject`, `since`, `what`, `remedy`, and any
            `acknowledged_by`, `acknowledged_at` and `note`. Those not acknowledged come first.

        Examples:
            >>> client.open_alerts()["title"].tolist()
            ['Weather feed gfs is stale']
        """
        return self._frame(None, "fleet/alerts", limit=5000, **filters)

    def acknowledge(
        self, site: str, name: str, subject: str, *, who: str | None = None, note: str = ""
    ) -> Acknowledgement:
        """Record that someone has seen a raised alert. That holds until the alert clears.

        Args:
            site: The alert's site; empty for an alert about the whole fleet.
            name: The alert's name.
            subject: The alert's subject.
            who: Default: the token's name, so it is required where there are no tokens.
            note: Up to 500 characters. Default: none.

        Raises:
            ApiError: With the status 409, if that alert is not raised.

        Examples:
            >>> client.acknowledge("hill", "stale-weather", "gfs", who="Shift B").who
            'Shift B'
        """
        body = {"name": name, "subject": subject, "who": who, "note": note}
        response = self._request(site or None, "acknowledgements", {}, json=body)
        return Acknowledgement.model_validate_json(response.content)

    def input_feeds(self) -> pd.DataFrame:
        """Each way in which input arrives, and its state.

        Returns:
            A row for each, with `kind`, `name`, `state`, the `newest` time that it brought, the
            numbers of `sites` that use it and are `lacking` it, and its `problems`.

        Examples:
            >>> client.input_feeds()[["name", "problems"]].values.tolist()[0]
            ['gfs', 'Stale at hill']
        """
        return self._frame(None, "inputs/feeds")

    def site_inputs(self, **filters: Any) -> pd.DataFrame:
        """What has come in for each site. Takes `search`, `state` and `site`.

        Returns:
            A row for each site, with its `last_reading` and that reading's `power` and `flags`, its
            newest `weather_run`, its `problems`, and how many messages were `refused`.

        Examples:
            >>> client.site_inputs()["refused"].tolist()
            [0]
        """
        return self._frame(None, "inputs/sites", limit=5000, **filters)

    def refusals(self, **filters: Any) -> pd.DataFrame:
        """What was refused lately: the last twenty of each site, and 1,000 in all. Takes `search` and `site`.

        Returns:
            A row for each, the newest first, with `time`, `site`, `origin` and `reason`.

        Examples:
            >>> len(client.refusals())
            0
        """
        return self._frame(None, "inputs/refusals", limit=1000, **filters)

    def forecast(
        self, site: str, *, model: str = "official", as_of: TimeArg = None
    ) -> pd.DataFrame:
        """One forecast.

        Args:
            site: The id of a site or a portfolio.
            model: A model's name. Default: "official", the forecast to act on.
            as_of: Use the forecast that was the latest at this time. Default: the latest.

        Returns:
            A row for each step, with `valid_time`, the `mean` and quantiles (such as `q10`) of available
            power, `delivered_mean` after outages and set points, and any `fallback` label.

        Examples:
            >>> forecast = client.forecast("hill", as_of="2025-05-02T06:30Z")
            >>> print(forecast["issue_time"][0], len(forecast))
            2025-05-02 06:00:00+00:00 72
        """
        return self._frame(site, "forecast", model=model, as_of=as_of)

    def forecasts(
        self, site: str, *, start: TimeArg = None, end: TimeArg = None, model: str = "official"
    ) -> pd.DataFrame:
        """All the forecasts that were issued in a period, oldest first.

        Args:
            site: The id of a site or a portfolio.
            start: The first issue time. Default: no limit.
            end: The issue time to stop before. Default: no limit.
            model: A model's name. Default: "official", the forecast to act on.

        Returns:
            A row for each forecast and step, with the columns of `forecast`.

        Examples:
            >>> issued = client.forecasts("hill", start="2025-05-02T00:00Z", end="2025-05-02T12:00Z")
            >>> sorted(set(issued["issue_time"].dt.hour))
            [0, 6, 8, 10]
        """
        return self._frame(site, "forecasts", model=model, **{"from": start, "to": end})

    def changes(
        self, site: str, *, model: str = "official", as_of: TimeArg = None
    ) -> ForecastChange:
        """How a forecast differs from the last one that was issued without its weather run.

        Args:
            site: The id of a site or a portfolio.
            model: A model's name. Default: "official".
            as_of: Use the forecast that was the latest at this time. Default: the latest.

        Returns:
            Mean delivered power `before` and `after` at the steps that both have, its energy by
            local day, the `causes`, and for a portfolio the change of its `members`.

        Examples:
            >>> change = client.changes("hill")
            >>> change.earlier_issue_time < change.issue_time
            True
        """
        response = self._request(site, "changes", {"model": model, "as_of": as_of})
        return ForecastChange.model_validate_json(response.content)

    def explanation(
        self, site: str, valid_time: TimeArg, *, model: str = "official", as_of: TimeArg = None
    ) -> Explanation:
        """What each input adds to one step of a forecast. A system on Kafka refuses this.

        Args:
            site: The id of a site.
            valid_time: The end of the step.
            model: A model's name. Default: "official".
            as_of: Use the forecast that was the latest at this time. Default: the latest.

        Returns:
            The effects on the mean, in the site's unit: in `level` from the forecast with usual
            inputs, and in `change` from the forecast without the newest weather run.

        Examples:
            >>> why = client.explanation("hill", "2025-05-03T12:00Z")
            >>> total = why.level.baseline + sum(each.effect for each in why.level.inputs)
            >>> abs(total - why.mean) < 1e-9
            True
        """
        options = {"valid_time": valid_time, "model": model, "as_of": as_of}
        return Explanation.model_validate_json(self._request(site, "explanation", options).content)

    def day_ahead(
        self, site: str, *, day: date | str | None = None, revision: int | None = None
    ) -> pd.DataFrame:
        """A market day as it was frozen at the gate, with its overrides.

        Args:
            site: The id of a site or a portfolio.
            day: The market day, such as "2025-05-03". Default: the latest.
            revision: 0 is the model's, and each override or withdrawal adds 1. Default: the last.

        Returns:
            A row for each market step, with the columns of `forecast` and `day`, `revision`,
            `local_start`, `bid` (power), `overridden_by`, `overridden_at` and `overridden_why`.

        Examples:
            >>> day = client.day_ahead("hill", day="2025-05-03")
            >>> len(day), day["local_start"][0]
            (24, '2025-05-03T00:00:00+02:00')
        """
        return self.product(site, "day-ahead", day=day, revision=revision)

    def open_position(self, site: str) -> pd.DataFrame:
        """Expected delivery less what is sold, for each step that can still be traded.

        Args:
            site: The id of a site or a portfolio that is in a market.

        Returns:
            A row for each step, with `valid_time`, `local_start`, `bid`, `sold`, `forecast`,
            `expected`, `position` and its quantiles, the `change` since the forecast before, the
            `trade` that would close it (positive to sell), and when it `closes_at`.

        Examples:
            >>> steps = client.open_position("hill")
            >>> len(steps), steps["local_start"][0]
            (31, '2025-05-02T17:00:00+02:00')
        """
        return self._frame(site, "open-position")

    def preview(self, site: str) -> pd.DataFrame:
        """The next day to be bid for, with the `bid` that would go out if its gate closed now.

        It is tomorrow until the gate, and after that the next day, once that has an override.

        Args:
            site: The id of a site or a portfolio that is in a market.

        Returns:
            A row for each step, with the columns of `open_position`.

        Examples:
            >>> power = pd.Series({"2025-05-04T06:00Z": 1.5})
            >>> _ = client.override("hill", "2025-05-04", power, why="Repairs", who="Desk 2")
            >>> float(client.preview("hill")["bid"][7])
            1.5
        """
        return self._frame(site, "preview")

    def document(
        self,
        site: str,
        kind: Literal["schedule", "template"] = "schedule",
        *,
        day: date | str | None = None,
        revision: int | None = None,
    ) -> bytes:
        """A market day's file, as it goes to the market's folder.

        Args:
            site: The id of a site or a portfolio.
            kind: "schedule" for the ENTSO-E XML document, or "template" for the bid in the market's
                CSV or Excel template. Default: "schedule".
            day: The market day, such as "2025-05-03". Default: the latest.
            revision: A schedule's count from 1, and a bid's from 0. Default: the last.

        Examples:
            >>> client.document("hill", day="2025-05-03").count(b"<Point>")
            96
        """
        route, layout = ("schedule", "xml") if kind == "schedule" else ("day-ahead", kind)
        options = {"day": day, "revision": revision, "format": layout}
        return self._request(site, route, options).content

    def deliveries(self, site: str, *, day: date | str | None = None) -> pd.DataFrame:
        """The files for the market's folder, and what became of them.

        Args:
            site: The id of a site or a portfolio.
            day: One market day, such as "2025-05-03". Default: the last 35.

        Returns:
            A row for each file, with `product`, `day`, `revision`, `file`, `folder`, `state`
            ("waiting", "delivered" or "dropped"), `time` and `cause`.

        Examples:
            >>> client.deliveries("hill", day="2025-05-03")[["file", "state"]].values[0].tolist()
            ['hill_2025-05-03_r0.csv', 'delivered']
        """
        return self._frame(site, "deliveries", day=day)

    def money(
        self,
        site: str,
        *,
        by: Literal["day", "month"] = "day",
        start: date | str | None = None,
        end: date | str | None = None,
    ) -> pd.DataFrame:
        """What a site or a portfolio has earned, summed over its settled steps.

        Args:
            site: The id of a site or a portfolio that is in a market.
            by: "day" (the default) or "month", in the market's time zone.
            start: The first market day. Default: the earliest.
            end: The day after the last. Default: all to date.

        Returns:
            A row for each `period`, with `revenue`, `imbalance_cost`, `gap_to_perfect` and
            `gain_over_VENDOR` in the market's `currency`. `unsettled` counts the steps left out.

        Examples:
            >>> client.money("hill", by="month")[["period", "settled"]].to_numpy().tolist()
            [['2025-05', 0]]
        """
        return self._frame(site, "money", by=by, **{"from": start, "to": end})

    def settlement(self, site: str, *, day: date | str | None = None) -> pd.DataFrame:
        """What each step of a market day earned, in its last revision.

        Args:
            site: The id of a site or a portfolio that is in a market.
            day: The market day, such as "2025-05-02". Default: the latest.

        Returns:
            A row for each step, with its `status`, `delivered` and `sold` power, prices per MWh,
            `revenue` and `imbalance_cost`. Amounts are NaN where a step cannot be settled.

        Examples:
            >>> client.settlement("hill", day="2025-05-02")["status"][0]
            'no-price'
        """
        return self.product(site, "settlement", day=day)

    def prices(self, site: str, *, day: date | str | None = None) -> pd.DataFrame:
        """The prices per MWh that are known for each step of a market day.

        Args:
            site: The id of a site or a portfolio that is in a market.
            day: The market day. Default: today.

        Returns:
            `valid_time`, `price`, `price_intraday`, `price_long` and `price_short`; NaN if unknown.

        Examples:
            >>> len(client.prices("hill", day="2025-05-03"))
            24
        """
        return self._frame(site, "prices", day=day)

    def product(
        self, site: str, name: str, *, day: date | str | None = None, revision: int | None = None
    ) -> pd.DataFrame:
        """One day of any market product.

        Args:
            site: The id of a site or a portfolio.
            name: The product's name, such as "day-ahead".
            day: The market day, such as "2025-05-03". Default: the latest.
            revision: Default: the day's last revision.

        Returns:
            The product's table; see `day_ahead` for that product's columns.

        Examples:
            >>> client.product("hill", "day-ahead", revision=0)["day"][0]
            '2025-05-03'
        """
        return self._frame(site, quote(name, safe=""), day=day, revision=revision)

    def scenarios(
        self, site: str, *, count: int = 100, as_of: TimeArg = None, members: bool = False
    ) -> pd.DataFrame:
        """Equally likely paths of delivered power. The same forecast always gives the same paths.

        Args:
            site: The id of a site or a portfolio.
            count: The number of paths, up to 2,000. Default: 100.
            as_of: Use the forecast that was the latest at this time. Default: the latest.
            members: For a portfolio, also give its sites' paths, which add up to it. Default: False.

        Returns:
            A row for each path and step, with `site`, `scenario`, `valid_time` and `power`.

        Examples:
            >>> paths = client.scenarios("hill", count=50)
            >>> paths.pivot(index="scenario", columns="valid_time", values="power").shape
            (50, 72)
        """
        return self._frame(site, "scenarios", count=count, as_of=as_of, members=members)

    def energy(
        self, site: str, *, as_of: TimeArg = None, timezone: str | None = None
    ) -> pd.DataFrame:
        """The delivered energy of each whole day that the official forecast covers.

        Args:
            site: The id of a site or a portfolio.
            as_of: Use the forecast that was the latest at this time. Default: the latest.
            timezone: The time zone of the days. Default: the market's, or else the site's.

        Returns:
            A row for each `day`, with its `hours`, and the `mean` and quantiles of its energy in the
            site's unit times hours, such as MWh. `fallback_share` is the share of steps on a fallback.

        Examples:
            >>> client.energy("hill", timezone="UTC")["hours"].tolist()
            [24.0, 24.0]
        """
        return self._frame(site, "energy", as_of=as_of, timezone=timezone)

    def probability(
        self,
        site: str,
        event: Literal["above", "below", "ramp", "ramp-up", "ramp-down"],
        power: float,
        *,
        within: str = "1h",
        start: TimeArg = None,
        end: TimeArg = None,
    ) -> float:
        """The probability that delivered power crosses a threshold, or ramps.

        Args:
            site: The id of a site or a portfolio.
            event: "above" or "below" a threshold, or a ramp in either or in one direction.
            power: The threshold, or the least size of the ramp, in the site's unit.
            within: The longest time that a ramp may take, such as "30min". Default: "1h".
            start: Count the steps that end after this time. Default: from the first.
            end: Count the steps that end by this time. Default: to the last.

        Returns:
            The probability, from 0 to 1, of the event in at least one of those steps.

        Examples:
            >>> client.probability("hill", "above", 10)
            0.0
        """
        options = {"event": event, "power": power, "within": within, "from": start, "to": end}
        return float(self._request(site, "probability", options).json()["probability"])

    def readings(self, site: str, *, start: TimeArg = None, end: TimeArg = None) -> pd.DataFrame:
        """A site's readings, on its step, each in its latest revision.

        Args:
            site: The id of a site or a portfolio.
            start: Give those that end after this time. Default: three days before `end`.
            end: Give those that end by this time. Default: the site's clock.

        Returns:
            A row for each, with `interval_end`, `power`, and quality `flags` joined by semicolons.

        Examples:
            >>> len(client.readings("hill", start="2025-05-01T00:00Z", end="2025-05-02T00:00Z"))
            24
        """
        return self._frame(site, "readings", **{"from": start, "to": end})

    def warnings(self, site: str, *, as_of: TimeArg = None) -> pd.DataFrame:
        """The official forecast's warnings of storms, ramps, icing and snow.

        Args:
            site: The id of a site or a portfolio.
            as_of: Use the forecast that was the latest at this time. Default: the latest.

        Returns:
            A row for each. `size` is the change in power as a share of capacity, and `validated` is
            false if the rule behind the warning has not been checked on data.

        Examples:
            >>> list(client.warnings("hill"))
            ['name', 'start', 'end', 'probability', 'size', 'validated']
        """
        return self._frame(site, "warnings", as_of=as_of)

    def availability(
        self, site: str, *, start: TimeArg = None, end: TimeArg = None
    ) -> pd.DataFrame:
        """The outages and set points that are in force at some time in a period.

        Args:
            site: The id of a site.
            start: The start of the period. Default: now.
            end: The end of the period. Default: no limit.

        Returns:
            A row for each entry, with `start`, `end`, `id`, `revision`, `available_at`, and
            `available_capacity` or `set_point` in the site's unit.

        Examples:
            >>> client.availability("hill")["available_capacity"].tolist()
            [6.0]
        """
        return self._frame(site, "availability", **{"from": start, "to": end})

    def scores(self, site: str) -> pd.DataFrame:
        """A site's rolling scores.

        Args:
            site: The id of a site or a portfolio.

        Returns:
            A row for each `model`, `window` and `lead` band, with `n` points. `bias`, `mae`, `rmse`,
            `crps` and `pinball` are in the site's unit. `coverage` is the share in the 80% interval.

        Examples:
            >>> scores = client.scores("hill").set_index(["model", "window", "lead"])
            >>> bool(scores.loc[("official", "7d", "all"), "mae"] < 10)
            True
        """
        return self._frame(site, "scores")

    def alerts(self, site: str | None = None) -> pd.DataFrame:
        """The alerts that are raised now, or one site's alerts of the last 400 days.

        Args:
            site: A site or portfolio whose history is wanted. Default: the fleet's raised alerts.

        Returns:
            A row for each, with `site`, `name`, `subject`, `state` ("raised" or "cleared"), `time` and
            `detail`.

        Examples:
            >>> "no-bid" in client.alerts()["name"].tolist()
            False
        """
        return self._frame(site, "alerts")

    def models(self, site: str) -> pd.DataFrame:
        """The stored versions of a site's models, newest first.

        Args:
            site: The id of a site.

        Returns:
            A row for each, with `model`, `version`, `trained_until`, and whether it is `active`,
            `pinned` and `official`.

        Examples:
            >>> client.models("hill").query("active")["model"].tolist()
            ['peen']
        """
        return self._frame(site, "models")

    def send(
        self,
        stream: Literal["readings", "nwp", "availability", "prices", "trades"],
        rows: pd.DataFrame,
        *,
        revision: int | None = None,
    ) -> Receipt:
        """Send readings, weather runs, availability entries, prices or trades.

        Args:
            stream: The kind of input.
            rows: A frame with the columns of that kind's input files. The limit is 16 MiB as Parquet.
            revision: The revision of the rows that have none; a higher one corrects a lower. Default: 0.

        Returns:
            A receipt with the numbers of rows `accepted` and `rejected`, and the `reasons`. If it is
            `pending`, ask `receipt` for the outcome.

        Raises:
            ApiError: With the status 422, if no row was accepted.

        Examples:
            >>> row = {"site": "hill", "interval_end": "2025-05-02T14:00Z", "power": 4.2}
            >>> client.send("readings", pd.DataFrame([row])).accepted
            1
        """
        response = self._request(
            None, stream, {"revision": revision}, content=rows.to_parquet(index=False)
        )
        return Receipt.model_validate_json(response.content)

    def receipt(self, id: str) -> Receipt:
        """The outcome of an earlier `send`. Receipts are kept for six hours.

        Args:
            id: The `id` of the receipt that `send` returned.

        Returns:
            The receipt as it is now.

        Examples:
            >>> row = {"site": "hill", "interval_end": "2025-05-02T15:00Z", "power": 4.5}
            >>> sent = client.send("readings", pd.DataFrame([row]))
            >>> client.receipt(sent.id).pending
            False
        """
        return Receipt.model_validate_json(self._request(None, "receipt", {"id": id}).content)

    def status(self, site: str) -> SiteStatus:
        """What is wrong with a site, and what to do about it.

        Args:
            site: The id of a site or a portfolio.

        Returns:
            The latest `issue_time`, the `findings` with their remedies, and the last twenty inputs
            that were `refused`.

        Examples:
            >>> client.status("hill").refused
            []
        """
        return SiteStatus.model_validate_json(self._request(site, "status", {}).content)

    def override(
        self,
        site: str,
        day: date | str,
        power: "pd.Series[float]",
        *,
        why: str,
        who: str | None = None,
    ) -> str:
        """Replace the forecast for steps of a market day that are yet to end.

        Until the day begins, the power also becomes the bid. It reaches the site's portfolios too.

        Args:
            site: The id of a site or a portfolio.
            day: The market day.
            power: The new power in the site's unit, indexed by the ends of the steps to change.
            why: The reason, which is published with the revision.
            who: The trader. Default: the token's name, so it is required where there are no tokens.

        Returns:
            The override's id, to `withdraw` it by.

        Examples:
            >>> power = pd.Series({"2025-05-03T06:00Z": 2.5})
            >>> _ = client.override("hill", "2025-05-03", power, why="Icing", who="Desk 2")
            >>> client.day_ahead("hill").query("overridden_why == 'Icing'")["bid"].tolist()
            [2.5]
        """
        steps = {"valid_time": list(map(_text, power.index)), "power": power.tolist()}
        change = {"day": str(day), "who": who, "why": why, **steps}
        return str(self._request(site, "overrides", {}, json=change).json()["id"])

    def overrides(self, site: str) -> list[Override]:
        """The site's own overrides that have a step yet to end, the oldest first.

        Args:
            site: The id of a site or a portfolio.

        Examples:
            >>> power = pd.Series({"2025-05-03T09:00Z": 0})
            >>> _ = client.override("hill", "2025-05-03", power, why="Grid work", who="Desk 2")
            >>> "Grid work" in [change.why for change in client.overrides("hill")]
            True
        """
        listed = self._request(site, "overrides", {}).json()["items"]
        return [Override(**fields) for fields in listed]

    def withdraw(self, site: str, id: str, *, why: str = "", who: str | None = None) -> Receipt:
        """Take an override back, for the steps that are yet to end.

        Args:
            site: The id of the site or portfolio that it was made for.
            id: As `override` returned it.
            why: The reason. Default: none.
            who: The trader. Default: the token's name.

        Examples:
            >>> power = pd.Series({"2025-05-03T12:00Z": 1})
            >>> id = client.override("hill", "2025-05-03", power, why="A slip", who="Desk 2")
            >>> client.withdraw("hill", id, who="Desk 2").rejected
            0
            >>> id in [change.id for change in client.overrides("hill")]
            False
        """
        options = {"id": id, "who": who, "why": why}
        return Receipt(**self._request(site, "overrides", options, "DELETE").json())


def from_kafka(
    config: str | Path,
    topic: str = "forecasts.official",
    *,
    sites: Collection[str] | None = None,
    follow: bool = False,
) -> Iterator[pd.DataFrame]:
    """Read committed forecasts or market products from Kafka, from the oldest that it still holds.

    Args:
        config: The path of a configuration file with a `[kafka]` table.
        topic: "forecasts.official" (the default), "forecasts.models", or the topic of a market
            product, such as "forecasts.day-ahead". Give it without the prefix.
        sites: The ids to keep. Default: all.
        follow: Whether to wait for new messages at the end. Default: False.

    Yields:
        A frame for each message, like those of `Client.forecast` and `Client.product`.

    Examples:
        >>> forecast = next(from_kafka("sunvane.toml", sites=["hill"]))
        >>> forecast["site"][0], len(forecast)
        ('hill', 72)
    """
    from sunvane.streams.kafka import KafkaLog

    require_known("topic", topic, publications := publications_by_topic())
    publication = publications[topic]
    with closing(KafkaLog(load_config(config))) as log:
        for record in log.read(topic, follow):
            if sites is None or record.key in sites:
                yield publication.to_frame([publication.decode(record.value)])
