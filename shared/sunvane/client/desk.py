"""The client's methods for the desk: bids, positions, overrides, files and money."""

from datetime import date
from typing import Literal
from urllib.parse import quote

import pandas as pd

from sunvane.client.connection import Connection, as_parameter
from sunvane.messages import Override
from sunvane.messages.http import Receipt


class DeskMethods(Connection):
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
        steps = {"valid_time": list(map(as_parameter, power.index)), "power": power.tolist()}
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
