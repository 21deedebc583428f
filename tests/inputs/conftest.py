import pytest

from edge_runtime import Bundle
from tests.agent.brokers import broker, mosquitto, nats
from tests.inputs.rig import BEAM

__all__ = ["broker", "mosquitto", "nats"]


@pytest.fixture(scope="session")
def bundle():
    return Bundle.load(BEAM)
