"""The warnings of a site's official forecast."""

from sunvane.engine.issuing import Issued
from sunvane.messages import Forecast
from sunvane.models.base import Model, RunModel
from sunvane.products.warnings.ramps import ramps
from sunvane.products.warnings.weather import cold_weather, storms


def with_warnings(model: Model, issued: Issued) -> Forecast:
    forecast, _, context, prediction = issued
    warnings = [
        *storms(context.site, context.valid, prediction.running),
        *cold_weather(context, prediction),
        *(ramps(context.site, forecast) if isinstance(model, RunModel) else ()),
    ]
    return forecast.model_copy(update={"warnings": sorted(warnings, key=lambda w: w.start)})
