"""What `sunvane models compare` prints."""

import math
from collections.abc import Iterator

from sunvane.config import OFFICIAL, Config
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.storage.archive import Archive
from sunvane.verification.comparison import SIGNIFICANCE_LEVEL, ModelComparison, compare_models
from sunvane.verification.report import ScoringOptions, SiteResults, archived_results
from sunvane_services.cli import terminal

_NOTABLE_FALLBACKS = 0.05  # of a model's steps


def show_comparison(
    config: Config,
    archive: Archive,
    sites: list[Site],
    model: str,
    other: str | None,
    period: tuple[int, int],
    options: ScoringOptions,
) -> None:
    """Against `other`, or else each site's official model."""
    rivals = {site.id: other or config.official_of(site) for site in sites}
    if not (rivals := {site: rival for site, rival in rivals.items() if rival != model}):
        raise InputError(f"that compares {model} with itself; name a second model")
    label = min(rivals.values()) if len({*rivals.values()}) == 1 else OFFICIAL
    rows = []

    def each_site() -> Iterator[SiteResults]:
        """One at a time, so that a large fleet fits in memory."""
        for name, rival in rivals.items():
            site, table = config.sites[name], archive.read("forecasts", name)
            results = table and archived_results(
                site, table, archive.records(site)[name], *period, None
            )
            if not results or not {model, rival} <= results.models.keys():
                terminal.note(
                    f"{name}: the archive has no forecasts of both in that time", "yellow"
                )
                continue
            pair = results._replace(
                models={model: results.models[model], label: results.models[rival]}
            )
            try:
                rows.append(_row(name, compare_models([pair], model, label, options)))
            except InputError as error:
                terminal.note(f"{name}: {error}", "yellow")
                continue
            for key, forecasts in pair.models.items():
                if (share := forecasts.fallback.mean()) > _NOTABLE_FALLBACKS:
                    terminal.note(f"{name}: {share:.0%} of {key}'s steps are fallbacks", "yellow")
            yield pair

    try:
        total = compare_models(each_site(), model, label, options)
    except InputError as error:
        raise InputError(f"{error} in {archive.folder}, which is written day by day") from None
    rows += [_row("all", total)] if len(rows) > 1 else []
    title = "Simulated data. " * config.simulated + "CRPS over capacity"
    heads = ("Days", "Points", model, label, "p")
    terminal.results.print(terminal.table(title, ("Site",), heads, rows))
    terminal.result(_verdict(total, model, label), "bold")


def _row(name: str, result: ModelComparison) -> tuple[str, ...]:
    losses = f"{result.first.crps:.2%}", f"{result.second.crps:.2%}"
    p_value = "" if math.isnan(result.p_value) else f"{result.p_value:.2g}"
    return name, str(result.days), f"{result.first.n:,}", *losses, p_value


def _verdict(result: ModelComparison, model: str, other: str) -> str:
    if not result.difference:
        return f"{model} and {other} have the same CRPS."
    better, worse = (model, other) if result.difference < 0 else (other, model)
    gain = abs(result.difference) / max(result.first.crps, result.second.crps)
    text = f"The CRPS of {better} is {gain:.1%} lower than that of {worse}."
    if math.isnan(result.p_value):
        return f"{text} There are too few days to tell whether that is chance."
    judgement = "is significant" if result.p_value < SIGNIFICANCE_LEVEL else "could be chance"
    return f"{text} That {judgement} (p = {result.p_value:.2g})."
