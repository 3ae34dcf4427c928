import pytest

from tests.remote.served import Served, until


@pytest.fixture(scope="session")
def _shared_server(tmp_path_factory):
    # Its clock is an hour behind, as another computer's may be.
    with Served(tmp_path_factory.mktemp("served"), clock_error_s=-3600.0) as served:
        yield served


@pytest.fixture
def served(_shared_server):
    """One server for most tests, left idle after each."""
    yield _shared_server
    with _shared_server.client() as client:
        client.emergency_stop()
        until(lambda: client.status()["job"] is None)
        for job in client.queue():
            if job["state"] == "waiting":
                client.cancel(job)
        client.reset()
        client.resume()


@pytest.fixture
def client(served):
    with served.client() as client:
        yield client
