import pytest

from edge_runtime.readings.table import read_readings
from tests.agent.brokers import broker, mosquitto, nats

__all__ = ["broker", "mosquitto", "nats"]


@pytest.fixture(scope="session")
def readings(site):
    return read_readings(site.readings)
