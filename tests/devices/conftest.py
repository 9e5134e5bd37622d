import pytest

from device_drivers.link import Link


@pytest.fixture
def pauses():
    """A test that asks for this waits as its profile says, in real time. No simulator needs that."""


@pytest.fixture(autouse=True)
def _no_pauses_unless_asked(request, monkeypatch):
    with_pauses = Link.__init__

    def without_pauses(link, endpoint, **options):
        with_pauses(link, endpoint, **options | {"settle_s": 0, "gap_s": 0})

    if "pauses" not in request.fixturenames:
        monkeypatch.setattr(Link, "__init__", without_pauses)
