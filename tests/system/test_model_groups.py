"""Processes that each run some of the models, and what they tell Prometheus."""

from sunvane_services.hosting.metrics import Metrics
from support.fleet import make_config


def groups(system, metric):
    [family] = [own for own in Metrics(system.host).collect() if own.name == metric]
    return {sample.labels["group"] for sample in family.samples}


def test_a_group_runs_a_listed_model_only_while_a_site_uses_it(undisturbed):
    system = undisturbed(make_config(), services=("forecasting",), models=["peen", "combined"])
    assert (system.host.runners, system.host.troubles()) == ([], [])
    system.host.reconfigure(make_config(models=("persistence", "peen")))
    assert groups(system, "sunvane_ready") == {"model-peen"}


def test_a_whole_system_runs_every_group_that_it_says_is_needed(undisturbed, tmp_path):
    trading = {
        "portfolio": [{"id": "all", "sites": ["hill"]}],
        "market": {"day-ahead": {"timezone": "UTC", "folder": str(tmp_path)}},
    }
    for tables in ({}, trading):
        system = undisturbed(make_config(**tables))
        assert groups(system, "sunvane_needed") == groups(system, "sunvane_ready") - {"router"}
