"""What `sunvane models explain` prints."""

import re

import numpy as np

from sunvane.core.errors import InputError
from sunvane.core.site import Site, digits_for
from sunvane.core.times import ceil_to, iso, parse_duration, parse_time
from sunvane.models.explanation import OTHER, StepExplanation
from sunvane_services.cli import terminal
from sunvane_services.hosting.running_models import RunningModels

_HIDDEN_DIGITS = 2  # of those that forecasts are published with


def show_fit(system: RunningModels, site: str, model: str | None) -> None:
    if not (version := system.active(site, model)):
        terminal.result(f"{site}: that model has not been trained yet")
        return
    fitted = system.load(version.model, version.version)
    trained = f"trained until {iso(fitted.trained_until)}"
    terminal.result(f"{site}: {version.model} {version.version}, {trained}", "bold")
    if not fitted.ready:
        terminal.result("  It had too little history, and falls back.")
        return
    fits, weights = (
        fitted.by_source or {"": fitted.learned},
        fitted.learned.get("source_weights", [1]),
    )
    for (source, learned), weight in zip(fits.items(), weights, strict=True):
        if source:
            terminal.result(f"  From {source}, with a weight of {weight:.2f}:")
        for topic, text in system.config.build(version.model).explain(learned).items():
            terminal.result(f"    {topic:24}{text}")


def show_step(
    system: RunningModels, name: str, model_name: str | None, at: str, issued: str | None
) -> None:
    site = system.site(name)
    system.versions(name, model_name)  # refuses a model that does not run there
    forecast = system.published(name, model_name, parse_time(issued, "UTC") if issued else None)
    if not forecast:
        raise InputError(f"{name}: there is no forecast {f'by {issued}' if issued else 'yet'}")
    is_lead = re.fullmatch(r"[\d.]+ ?[a-z]+", at)
    time = forecast.issue_time + parse_duration(at) if is_lead else parse_time(at, "UTC")
    valid = ceil_to(time, site.step)
    step, change = system.explain(forecast, valid)

    index = forecast.valid_time.index(valid)
    mean, delivered = forecast.mean[index], forecast.delivered_mean[index]
    terminal.result(
        f"{name}: {forecast.model} forecast {_power(site, mean)} {site.unit} for the step ending "
        f"{iso(valid)}, issued at {iso(forecast.issue_time)}",
        "bold",
    )
    if label := forecast.fallback[index]:
        terminal.result(f"The step is labelled {label}.")
    if delivered != mean:
        terminal.result(
            f"Outages and set points let {_power(site, delivered)} {site.unit} through."
        )
    if _power(site, step.mean) != _power(site, mean):
        terminal.note(
            f"warning: worked out again, the mean is {_power(site, step.mean)}, which is what is "
            "explained below; settings may have changed since, or a weather source was stale",
            "yellow",
        )
    if not step.contributions:
        terminal.result("The model gave no value, so a fallback stood in and no input moved it.")
        return
    _show_table(site, step, "What moved it", ("Usual", "Now"), "with usual inputs")
    if not (change and change.run and change.earlier_run):
        terminal.result("No earlier weather run has this step.")
        return
    runs = f"{iso(change.earlier_run.issue_time)} to that of {iso(change.run.issue_time)}"
    terminal.result(f"\nFrom the {change.run.source} run of {runs}")
    _show_table(site, change, "What changed", ("Before", "Now"), "with the earlier run")
    earlier = system.published(name, forecast.model, change.run.available_at - 1)
    if earlier and valid in earlier.valid_time:
        before = _power(site, earlier.mean[earlier.valid_time.index(valid)])
        terminal.result(
            f"With the readings and the fit of {iso(earlier.issue_time)}, "
            f"{before} {site.unit} was published."
        )


def _power(site: Site, value: float, sign: str = "") -> str:
    return f"{value:{sign}z.{max(digits_for(site.capacity) - _HIDDEN_DIGITS, 0)}f}"


def _weather_value(value: float) -> str:
    return (
        np.format_float_positional(value, 3, fractional=False, trim="-")
        if np.isfinite(value)
        else ""
    )


def _show_table(
    site: Site, step: StepExplanation, title: str, heads: tuple[str, str], baseline: str
) -> None:
    rows = [(baseline, "", "", _power(site, step.baseline))]
    for name, effect in step.contributions.items():
        if float(_power(site, effect)):
            values = step.values.get(name, (np.nan, np.nan))
            reference, actual = map(_weather_value, values)
            label = "all else" if name == OTHER else terminal.printable(name)
            rows.append((label, reference, actual, _power(site, effect, "+")))
    rows.append(("forecast", "", "", _power(site, step.mean)))
    terminal.results.print("", terminal.table(title, ("",), (*heads, site.unit), rows))
