"""The client's methods that send input, and show what has come in."""

from typing import Any, Literal

import pandas as pd

from sunvane.client.connection import Connection, TimeArg
from sunvane.messages.http import Receipt


class InputMethods(Connection):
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
