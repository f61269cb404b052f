"""Backtests on a Dask scheduler and workers on loopback, against the same on this machine's cores."""

import os
import signal
import sys
import threading

import pandas as pd
import pytest
from typer.testing import CliRunner

import sunvane
from sunvane.backtesting import dask_cluster
from sunvane.core.times import DAY
from sunvane_services.cli import app
from support import commands
from support.fleet import T0, WIND, write_project

PERIOD = "2025-04-26", "2025-04-29"


@pytest.fixture
def config(tmp_path):
    """With work for every stage: models, pools, a portfolio and a market."""
    tables = {
        "forecast": {"models": ["persistence", "peen"], "official": "combined"},
        "portfolio": [{"id": "both", "sites": ["hill", "dale"]}],
        "market.de": {"timezone": "Europe/Berlin"},
    }
    sites = [WIND, {**WIND, "id": "dale", "capacity": 4}]
    return write_project(tmp_path, sites, T0 - 20 * DAY, T0, **tables)


@pytest.fixture(scope="module")
def cluster():
    import distributed

    # Even without a dashboard, the scheduler serves HTTP, by default on port 8787.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        scheduler_kwargs=scheduler,
        worker_dashboard_address=None,
        host="127.0.0.1",
        dashboard_address=None,
    ) as local:
        yield local


@pytest.mark.slow
def test_the_command_writes_the_same_files_although_a_worker_is_lost(cluster, config, tmp_path):
    options = "--from", PERIOD[0], "--to", PERIOD[1], "--issue", "day-ahead"

    def backtest(*more):
        words = map(str, ["backtest", config, *options, *more])
        assert not CliRunner().invoke(app, list(words), catch_exceptions=False).exit_code

    backtest("--out", tmp_path / "here")
    with cluster.get_client() as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            workers = cluster.scheduler.workers
            busy = commands.eventually(lambda: [a for a, w in [*workers.items()] if w.processing])
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        backtest("--dask", cluster.scheduler_address, "--out", tmp_path / "there")
        killer.join()
    assert killed
    here, there = (pd.read_parquet(tmp_path / n / "forecasts.parquet") for n in ("here", "there"))
    assert len(here.groupby(["site", "model"])) == 9
    pd.testing.assert_frame_equal(there, here, check_exact=True)
    for name in ("scores.csv", "bids.csv"):
        assert (tmp_path / "there" / name).read_text() == (tmp_path / "here" / name).read_text()


@pytest.mark.slow
def test_a_job_is_given_no_path_of_the_callers(cluster, config, monkeypatch):
    options = {"issue": "6h", "horizon": "12h", "sites": "both"}
    here, submit = sunvane.backtest(config, *PERIOD, **options), dask_cluster.DaskCluster._submit

    def with_the_callers_files_gone(self, setup, job):
        """The job's paths lead nowhere while it runs, as on another machine."""
        future, folder = submit(self, setup, job), job.target.parent
        moved = folder.rename(folder.with_name("away"))
        future.result()
        moved.rename(folder)
        return future

    monkeypatch.setattr(dask_cluster.DaskCluster, "_submit", with_the_callers_files_gone)
    there = sunvane.backtest(config, *PERIOD, **options, dask=cluster.scheduler_address)
    pd.testing.assert_frame_equal(there.forecasts, here.forecasts, check_exact=True)
    assert set(there.forecasts["model"]) == {"persistence", "peen", "combined"}


@pytest.mark.slow
def test_a_worker_with_other_versions_is_refused(cluster, config):
    with cluster.get_client() as client:
        worker = next(iter(client.nthreads()))
        client.run(exec, "import scipy; scipy.__version__ += '.other'", {}, workers=[worker])
        with pytest.raises(sunvane.InputError, match=f"worker at {worker} has scipy .*other in pl"):
            sunvane.backtest(config, *PERIOD, dask=cluster.scheduler_address)
        client.run(exec, "import sys; sys.modules['pvlib'] = None", {}, workers=[worker])
        with pytest.raises(sunvane.InputError, match=f"worker at {worker} cannot load Sunvane"):
            sunvane.backtest(config, *PERIOD, dask=cluster.scheduler_address)


@pytest.mark.slow
def test_a_cluster_without_workers_or_that_goes_away_ends_the_backtest(
    cluster, config, monkeypatch
):
    cluster.scale(0)
    commands.eventually(lambda: not cluster.scheduler.workers)
    with monkeypatch.context() as patch:
        patch.setattr(dask_cluster, "NO_WORKER_SECONDS", 0.2)
        with pytest.raises(ConnectionError, match="has had no worker"):
            sunvane.backtest(config, *PERIOD, dask=cluster.scheduler_address)

    def close_once_it_has_jobs():
        commands.eventually(lambda: cluster.scheduler.tasks)
        cluster.close()

    commands.eventually(lambda: not cluster.scheduler.tasks)
    monkeypatch.setattr(dask_cluster, "CONNECT_SECONDS", 1)
    closer = threading.Thread(target=close_once_it_has_jobs)
    closer.start()
    with pytest.raises(ConnectionError, match=r"scheduler at .* was lost"):
        sunvane.backtest(config, *PERIOD, dask=cluster.scheduler_address)
    closer.join()


@pytest.mark.parametrize("address", ["", "nonsense://127.0.0.1:1", "tcp://127.0.0.1:{port}"])
def test_a_wrong_address_is_named(config, monkeypatch, address):
    monkeypatch.setattr(dask_cluster, "CONNECT_SECONDS", 0.2)
    with pytest.raises(sunvane.InputError, match="no Dask scheduler answers at"):
        sunvane.backtest(config, *PERIOD, dask=address.format(port=commands.free_port()))


def test_the_missing_extra_is_named(config, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sunvane.InputError, match="needs the `dask` extra"):
        sunvane.backtest(config, *PERIOD, dask="tcp://127.0.0.1:1")
