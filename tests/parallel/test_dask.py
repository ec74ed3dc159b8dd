import os
import signal
import socket

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import epiplume as ep
from epiplume.ensemble import quantiles as methods
from epiplume.parallel import dask as module
from epiplume.parallel.progress import show_progress

pytestmark = pytest.mark.filterwarnings("ignore")  # Dask's own, of ports and of shutting down


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, scheduler_port=0, worker_dashboard_address=None) as local,
        Client(local, set_as_default=False) as found,
    ):
        yield found


def same(run, client, *args, **options):
    here, there = (run(*args, seed=1, cluster=x, **options).to_pandas() for x in (None, client))
    pd.testing.assert_frame_equal(there, here, check_exact=True)


@pytest.mark.parametrize(
    ("run", "name", "options"),
    [
        (ep.forecast, "cocaine", {"samples": 1001}),
        (ep.forecast, "boarding-school", {"samples": 60_000}),
        (ep.forecast, "sir-counts", {"samples": 40_000, "solver": "gillespie"}),
        (ep.outcomes, "seir-policy", {"samples": 500}),
        (ep.sensitivity, "cocaine", {"samples": 500}),
        (ep.sensitivity, "cocaine", {"samples": 512, "method": "sobol"}),
        (ep.bootstrap, "boarding-school", {"samples": 3000}),
        (ep.abc, "cocaine-m1", {"particles": 200, "tolerance": 0.02}),
        (ep.fuzzy, "predator-prey-fuzzy", {}),
    ],
)
def test_a_cluster_gives_the_numbers_of_local_threads(client, run, name, options):
    same(run, client, name, **options)


def test_past_the_memory_budget_and_by_address(client, monkeypatch):
    monkeypatch.setattr(methods, "MEMORY_LIMIT", 10**6)
    same(ep.forecast, client.scheduler.address, "cocaine", samples=50_000)


def test_only_summaries_come_back(client, monkeypatch):
    import pickle

    sizes, original = [], module.Cluster._result

    def measured(self, future):
        sizes.append(len(pickle.dumps(found := original(self, future))))
        return found

    monkeypatch.setattr(module.Cluster, "_result", measured)
    ep.forecast("cocaine", samples=10**6, cluster=client, seed=1)
    assert sum(sizes) < 0.15 * 8 * 84 * 10**6


@pytest.mark.validate
def test_a_worker_killed_mid_run_changes_nothing(client):
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill(task, done, total):
        if victims and done > total / 5:
            os.kill(victims.pop(), signal.SIGKILL)

    there = None
    token = show_progress.set(kill)
    try:
        there = ep.forecast("cocaine", samples=3 * 10**6, seed=1, cluster=client).to_pandas()
    finally:
        show_progress.reset(token)
    assert not victims
    pd.testing.assert_frame_equal(
        there, ep.forecast("cocaine", samples=3 * 10**6, seed=1).to_pandas(), check_exact=True
    )


def test_an_unreachable_scheduler_is_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr(module, "_CONNECT", 1)
    with socket.socket() as ours:  # bound, so that it is nobody else's, but not listening
        ours.bind(("127.0.0.1", 0))
        code, _, err = cli(
            "forecast", "cocaine", "--cluster", f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        )
    assert code == 2
    assert "cannot reach a Dask scheduler" in err


def test_a_worker_with_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(ep, "__version__", "0.0.1")
    with pytest.raises(ep.InputError, match="same version"):
        ep.forecast("logistic", seed=1, cluster=client)


def test_an_error_on_a_worker_comes_back(client):
    with pytest.raises(ep.ComputationError, match="ZeroDivisionError"):
        list(module.Cluster(client).map(lambda x: 1 / x, [0]))
