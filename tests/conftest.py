import uuid

import httpx
import pytest

from juicerx.phy.threads import one_blas_thread
from juicerx_clients import Client
from juicerx_clients.local_service import local_service
from juicerx_clients.simulator import Scenario, Simulation


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with one_blas_thread:
        yield


@pytest.fixture(scope="session")
def service():
    """Real uvicorn in its own process, shared by the tests that do it no harm."""
    with local_service() as running:
        yield running


@pytest.fixture
def http(service):
    with httpx.Client(base_url=service.url, trust_env=False, timeout=60) as connection:
        yield connection


@pytest.fixture
def client(service):
    with Client(service.url) as connection:
        yield connection


@pytest.fixture
def name():
    return f"test-{uuid.uuid4().hex[:8]}"


@pytest.fixture(scope="session")
def paper():
    return Simulation(Scenario())


@pytest.fixture(scope="session")
def small():
    return Simulation(Scenario(ues=30, antennas=8, pilot_length=12, active=3, snr_db=20))


@pytest.fixture
def store(tmp_path):
    return str(tmp_path / "store.db")
