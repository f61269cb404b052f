"""The verdict in words: the best model, then everyone who wins somewhere or is not ranked."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from sunvane.verification.aggregation import MeanLosses
from sunvane.verification.comparison import (
    SIGNIFICANCE_LEVEL,
    TESTABLE_DAYS,
    bootstrap_interval,
    overall,
)
from sunvane.verification.report.standings import HeadToHead, Standings

_CALIBRATED = (0.77, 0.83)  # the share of readings in the 80% interval
_CALIBRATED_IN_PART = (0.75, 0.85)  # wider, since one site or day has fewer readings
_NAMED_SITES = 4  # in one sentence; the tables have the rest
_NOTABLE_AGE_HOURS = 0.5
_NOTABLE_GAIN = 0.0005  # a smaller one would be written as 0.0%


def _listed(names: Sequence[str], most: int | None = None) -> str:
    if most and len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _beats(score: float, other: float) -> bool:
    return score < (1 - _NOTABLE_GAIN) * other


def _lower(score: float, other: float) -> str:
    return f"{1 - score / other:.1%} lower"


def _significance(p_value: float) -> str:
    if np.isnan(p_value):
        return "may be chance, as there are too few days to tell"
    judgement = "is significant" if p_value < SIGNIFICANCE_LEVEL else "could be chance"
    return f"{judgement} ({'p < 0.001' if p_value < 0.001 else f'p = {p_value:.2g}'})"


def _stray_coverages(standings: Standings, model: str) -> list[str]:
    """The lowest and highest coverage of a site or a forecast day, where they are far from 80%."""
    parts = {f"at {s.site}": overall(s.sums[model]) for s in standings.sites if model in s.sums}
    parts |= {label: losses[model] for label, losses in standings.parts.items()}
    whole, (low, high) = standings.losses[model].coverage, _CALIBRATED_IN_PART
    strays = sorted(
        (losses.coverage, label)
        for label, losses in parts.items()
        if (losses.coverage < low or losses.coverage > high) and abs(losses.coverage - whole) > 0.02
    )
    ends = dict.fromkeys([*strays[:1], *strays[-1:]])
    return [f"{coverage:.1%} {label}" for coverage, label in ends]


def _calibration(standings: Standings, model: str) -> str:
    days, coverage = standings.sums[model], standings.losses[model].coverage
    if np.isnan(coverage):
        return "It gives no 80% interval, so its calibration cannot be judged."
    held = f"its 80% interval held {coverage:.1%} of the readings"
    if len(days) < TESTABLE_DAYS:
        return f"The period is too short to judge its calibration: {held}."
    low, high = bootstrap_interval(days, "inside")
    strays = _stray_coverages(standings, model)
    is_near = _CALIBRATED[0] <= coverage <= _CALIBRATED[1]
    if not is_near and not low <= 0.8 <= high:
        judgement = f"It is not calibrated (too {'narrow' if coverage < 0.8 else 'wide'})"
    elif strays:
        judgement = "Its calibration is uneven"
    else:
        judgement = "It is calibrated" if is_near else "It may be calibrated"
    return f"{judgement}: {held}" + (f" in all, but {_listed(strays)}." if strays else ".")


def _headline(standings: Standings) -> str:
    if not (name := standings.best):
        if standings.pooled:
            return "No model is ranked at every site, so none is best overall."
        if any(site.doubted & site.left_out.keys() for site in standings.sites):
            return "No forecast can be ranked."
        return "No forecast has a reading that counts."
    best, *others = standings.ranked
    crps = f"a CRPS of {best['ncrps']:.2%} of capacity"
    is_all = len(standings.ranked) == len(standings.models)
    if not others:
        text = f"{name} has {crps}." if is_all else f"Only {name} can be ranked, with {crps}."
    elif best["ncrps"] == (second := others[0])["ncrps"]:
        text = f"{name} ties with {second['model']}, at {crps}."
    else:
        field = "" if is_all else f" of the {len(standings.ranked)} models that can be ranked"
        gain = second["best_is_lower_by"]
        margin = f"{gain:.1%}" if gain >= _NOTABLE_GAIN else "under 0.1%"
        text = f"{name} is best{field}, with {crps}: {margin} lower than {second['model']}. "
        text += f"That {_significance(second['p_value'])}."
    text += f" {_calibration(standings, name)}"
    if any(name in site.doubted for site in standings.sites):
        text += " Its scores are in doubt: see the warnings."
    return text


def _point_wins(
    standings: Standings, model: str, rival: str, own: MeanLosses, other: MeanLosses
) -> Iterator[str]:
    """For a model that loses by CRPS."""
    pairs = {"MAE": (own.mae, other.mae), "RMSE": (own.rmse, other.rmse)}
    if wins := [f"{name} ({_lower(*pair)})" for name, pair in pairs.items() if _beats(*pair)]:
        yield f"beats {rival} by {_listed(wins)}"
        given, rivals = (
            max(site.quantiles.get(name, 0) for site in standings.sites) for name in (model, rival)
        )
        if given < rivals:
            yield (
                f"gives {'only ' + _counted(given, 'quantile') if given else 'no quantiles'}, which "
                "CRPS counts against it, so judge it by those scores if you need only one value"
            )


def _wins(standings: Standings, model: str) -> Iterator[str]:
    """Where a model other than the best has the lowest CRPS."""
    margins = [
        (site.ranked[1]["best_is_lower_by"], site.site, site.ranked[1]["model"])
        for site in standings.sites
        if site.best == model and len(site.ranked) > 1
    ]
    places = [
        f"{site} ({margin:.1%} lower than {second})"
        for margin, site, second in sorted(margins, reverse=True)
        if margin >= _NOTABLE_GAIN
    ]
    if places:
        count = f"{len(places):,} sites: " if len(places) > _NAMED_SITES else ""
        yield f"is best at {count}{_listed(places, _NAMED_SITES)}"
    if (best := standings.best) and model in standings.sums:
        for label, losses in standings.parts.items():
            crps = losses[model].crps, losses[best].crps
            if _beats(*crps) and crps[0] == min(other.crps for other in losses.values()):
                yield f"is best {label} ({_lower(*crps)} than {best})"


def _exclusions(standings: Standings, model: str) -> Iterator[str]:
    sites = standings.sites
    covered = [site.site for site in sites if model in site.sums or model in site.left_out]
    if any(model not in site.sums and model not in site.left_out for site in standings.pooled):
        yield (
            f"is not in the overall ranking, as it covers {len(covered):,} of {len(sites):,} sites "
            f"({_listed(covered, _NAMED_SITES)})"
        )
    reasons = defaultdict[str, list[str]](list)
    for site in sites:
        if model in site.left_out:
            reasons[site.left_out[model].reason].append(site.site)
    for reason, places in list(reasons.items())[:_NAMED_SITES]:
        where = f" at {_listed(places, _NAMED_SITES)}" if len(sites) > 1 else ""
        yield f"is not ranked{where}: {reason}"
    if more := sum(map(len, list(reasons.values())[_NAMED_SITES:])):
        yield f"is not ranked at {_counted(more, 'more site')}: see the table not-ranked"


def _head_to_head(standings: Standings, pair: HeadToHead) -> Iterator[str]:
    own, other, days, _, p_value = pair.result
    shared = f"on the {_counted(own.n, 'point')} that they share"
    shared += f" ({_counted(days, 'day')} at {_listed(pair.sites, _NAMED_SITES)})"
    test = f"which {_significance(p_value)}"
    if _beats(own.crps, other.crps):
        yield f"beats {pair.rival} {shared}: its CRPS is {_lower(own.crps, other.crps)}, {test}"
        return
    if _beats(other.crps, own.crps):
        margin = f"the rival's CRPS is {_lower(other.crps, own.crps)}"
        yield f"loses to {pair.rival} {shared}: {margin}, {test}"
    else:
        yield f"ties with {pair.rival} {shared}"
    yield from _point_wins(standings, pair.model, pair.rival, own, other)


def _about(standings: Standings, model: str) -> str:
    """All that the headline hides about one model; empty if it is ranked and wins nowhere."""
    claims = list(_exclusions(standings, model))
    for pair in standings.head_to_heads:
        claims += _head_to_head(standings, pair) if pair.model == model else ()
    if model != (best := standings.best):
        claims += _wins(standings, model)
        if best and model in standings.losses:
            losses = standings.losses
            claims += _point_wins(standings, model, best, losses[model], losses[best])
    return " ".join(f"{'It' if i else model} {claim}." for i, claim in enumerate(claims))


def _basis(standings: Standings) -> str:
    """What the ranking rests on, since one short file narrows it for all."""
    if len(standings.ranked) < 2:
        return ""
    sites, name = standings.pooled, standings.ranked[0]["model"]
    text = (
        f"The ranking rests on the {_counted(standings.losses[name].n, 'point')} that its models "
        f"share: {_counted(len(standings.sums[name]), 'day')} at {_counted(len(sites), 'site')}, "
        f"up to {max(site.reach_hours for site in sites):g} h ahead."
    )
    ages = {name: np.mean([site.age_hours[name] for site in sites]) for name in standings.sums}
    if any(ages.values()):
        text += " Their issue times differ, so each is scored on its newest forecast as of the"
        text += " same moments."
    if max(ages.values()) - min(ages.values()) >= _NOTABLE_AGE_HOURS:
        by_age = defaultdict[str, list[str]](list)
        for name in sorted(ages, key=ages.__getitem__):
            by_age[f"{ages[name]:.1f} h"].append(name)
        each = "; ".join(f"{age} for {_listed(names)}" for age, names in by_age.items())
        text += f" The mean age of those forecasts was {each}."
    return text


def verdict(standings: Standings) -> list[str]:
    """The headline, a paragraph for each model that it does not do justice, and the basis."""
    # These come first, since they may well be better than the best.
    winners = {pair.model for pair in standings.head_to_heads if pair.result.difference < 0}
    models = sorted(standings.models, key=lambda model: model not in winners)
    about = [_about(standings, model) for model in models]
    return list(filter(None, [_headline(standings), *about, _basis(standings)]))
