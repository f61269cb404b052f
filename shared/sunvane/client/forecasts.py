"""The client's methods for forecasts, what follows from them, and their models and scores."""

from typing import Literal

import pandas as pd

from sunvane.client.connection import Connection, TimeArg
from sunvane.messages.changes import Explanation, ForecastChange


class ForecastMethods(Connection):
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
