import pytest


@pytest.fixture(scope="session")
def cluster():
    """A client of a real Dask scheduler with two worker processes."""
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    quiet = {  # An idle cluster would profile and watch itself for the rest of the session.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.worker.memory.monitor-interval": "10s",
    }
    with (
        pytest.importorskip("dask").config.set(quiet),
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def scheduler(cluster, tmp_path):
    """The scheduler's address. Its workers can import the modules that this test writes."""
    cluster.run(exec, f"import sys; sys.path.insert(0, {str(tmp_path)!r})")
    yield cluster.scheduler.address
    cluster.run(exec, f"import sys; sys.path.remove({str(tmp_path)!r})")
