"""The client's methods for the state of the fleet and of each site."""

from typing import Any

import pandas as pd

from sunvane.client.connection import Connection
from sunvane.messages.http import Acknowledgement, SiteStatus


class FleetMethods(Connection):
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
