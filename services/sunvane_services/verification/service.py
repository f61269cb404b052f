"""Passes each site's readings and forecasts to its `LiveScorer`, and exports its scores as metrics."""

from collections.abc import Iterator

from sunvane.config import OFFICIAL, Config
from sunvane.messages import Envelope, Forecast, Readings, Tick, topics
from sunvane.messages.context import Context
from sunvane.messages.state import State
from sunvane.models import REFERENCES
from sunvane.products.registry import PRODUCTS
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane.verification.aggregation import WATCHED_LEAD_HOURS
from sunvane.verification.live.scorer import LiveScorer

# Brief metrics compare with only two references, by preference a point forecast and a distribution.
_REFERENCES = tuple(dict.fromkeys(("persistence", "peen", *REFERENCES)))


class Verifier(Service):
    group = "verification"

    def __init__(self, config: Config) -> None:
        self._config = config
        self._products = {product.topic: product for product in PRODUCTS if product.score_labels}
        self.topics = (topics.INPUTS, topics.MODEL_FORECASTS, topics.OFFICIAL, *self._products)

    def handle(self, record: Record, context: Context) -> bool:
        if (site := self._config.subjects.get(context.key)) is None:
            return True
        scorer = LiveScorer(self._config, context)
        if record.topic == topics.INPUTS:
            envelope = Envelope.model_validate_json(record.value)
            if envelope.type == "tick":
                scorer.on_tick(Tick.model_validate_json(record.value))
            elif envelope.type == "readings" and envelope.of == site.id:
                scorer.on_readings(Readings.model_validate_json(record.value))
        elif product := self._products.get(record.topic):
            if labelled := product.scored_as(site, product.decode(record.value)):
                label, forecast = labelled
                scorer.on_forecast(label, forecast, replace=label in product.replaceable_labels)
        else:
            forecast = Forecast.model_validate_json(record.value)
            label = OFFICIAL if record.topic == topics.OFFICIAL else forecast.model
            scorer.on_forecast(label, forecast)
        return True

    def flush(self, context: Context) -> None:
        if context.key in self._config.subjects:
            LiveScorer(self._config, context).flush()

    def gauges(self, state: State) -> Iterator[Gauge]:
        if (scores := state.get_json("scores")) is None:
            return
        brief = self._config.brief_metrics
        running = {row["model"] for row in scores["rows"]}
        references = [name for name in _REFERENCES if name in running][: 2 if brief else None]
        for row in scores["rows"]:
            if brief and (row["model"], row["lead"]) != (OFFICIAL, "all"):
                continue
            labels = {
                "site": state.key,
                **{name: row[name] for name in ("model", "lead", "window")},
            }
            yield Gauge("scored_points", labels, row["n"])
            for name in ("bias", "mae", "rmse", "crps", "pinball"):
                yield Gauge(f"n{name}", labels, row[name] / scores["capacity"])
            if row["lead"] != "all":
                continue
            if row["coverage"] is not None:
                yield Gauge("coverage", labels, row["coverage"])
            for reference in references:
                for score, gain in row["improvement"].get(reference, {}).items():
                    gain_labels = {**labels, "reference": reference, "score": score}
                    yield Gauge("improvement", gain_labels, gain)
        for model, cumulated in scores["cumulated"].items():
            if cumulated.get("n") is None:  # stored before the sums could be compared
                continue
            totals = {f"{WATCHED_LEAD_HOURS}h": max(cumulated["six_hour"].values(), default=0)}
            if not brief or model == OFFICIAL:
                totals |= cumulated["by_lead"]
            elif model not in (*references, *self._config.verification.vendors):
                continue
            for lead, total in totals.items():
                labels = {"site": state.key, "model": model, "lead": lead}
                yield Gauge("cumulated_squared_error", labels, total)
