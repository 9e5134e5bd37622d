import socket

import pytest

from hil_controller.broadcast import BrokerSettings
from hil_controller.common.errors import InputError
from hil_controller.home.config import load_home_config
from hil_controller.home.web_settings import HomeAssistantSettings, WebSettings, home_assistant_conflict
from tests.support.rig import write_config
from tests.support.web import TOKEN


@pytest.mark.parametrize(
    ("listen", "address"),
    [("127.0.0.1:8080", ("127.0.0.1", 8080)), ("LocalHost:0", ("127.0.0.1", 0)), ("[::1]:80", ("::1", 80))],
)
def test_loopback_needs_no_token(listen, address):
    assert WebSettings(listen=listen).address == address


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"listen": "0.0.0.0:8080"}, "set token or token_file"),
        ({"listen": "[::]:8080"}, "set token or token_file"),
        ({"listen": "192.0.2.7:8080"}, "set token or token_file"),
        ({"allowed_hosts": ["pi.example"]}, "set token or token_file"),
        ({"listen": "8080"}, "an address and a port"),
        ({"listen": ":8080"}, "an address and a port"),
        ({"listen": "http://127.0.0.1:8080"}, "an address and a port"),
        ({"listen": "127.0.0.1:80800"}, "an address and a port"),
        ({"listen": "pi.example:8080"}, "not an IP address"),
        ({"token": ""}, "16 to 256"),
        ({"token": "secret"}, "16 to 256"),
        ({"token_file": "absent"}, "cannot be read"),
        ({"token": TOKEN, "token_file": "absent"}, "not both"),
        ({"token": TOKEN, "allowed_hosts": ["http://pi"]}, "bare host name"),
    ],
)
def test_a_bad_web_table_names_its_cause(tmp_path, table, cause):
    with pytest.raises(InputError, match=rf"home\.toml: web: .*{cause}"):
        load_home_config(write_config(tmp_path, web={"enabled": True, **table}))


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_token_file_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "token").write_bytes(f"\r\n {TOKEN}\r\n".encode(encoding))
    config = load_home_config(write_config(tmp_path, web={"enabled": True, "token_file": "token"}))
    assert config.web.read_token() == TOKEN


def test_the_token_is_not_in_the_settings_repr():
    assert TOKEN not in repr(WebSettings(token=TOKEN))


@pytest.mark.parametrize(
    ("own", "theirs", "conflicts"),
    [
        (("Broker.Example.", 1883), ("broker.example", 1883), True),
        (("broker.example", 1884), ("broker.example", 8883), True),
        (("localhost", 1883), ("127.0.0.1", 1883), True),
        (("::1", 1883), ("127.1", 1883), True),
        (("0.0.0.0", 1883), (socket.gethostname(), 1883), True),
        (("localhost", 1883), ("localhost", 8883), True),
        (("::ffff:192.0.2.7", 1883), ("0xc0.0.2.7", 1883), True),
        (("2001:DB8:0::1", 1883), ("2001:db8::1", 1883), True),
        (("localhost", 1883), ("localhost", 1884), False),
        (("192.0.2.7", 1883), ("192.0.2.8", 1883), False),
        (("localhost", 1883), ("broker.example", 1883), False),
    ],
)
def test_the_aggregators_broker_is_known_in_any_spelling(own, theirs, conflicts):
    aggregator = BrokerSettings(host=theirs[0], port=theirs[1])
    refusal = home_assistant_conflict(HomeAssistantSettings(host=own[0], port=own[1]), aggregator)
    assert (refusal is not None) == conflicts
    insisting = HomeAssistantSettings(host=own[0], port=own[1], allow_aggregator_broker=True)
    assert home_assistant_conflict(insisting, aggregator) is None


def test_a_config_that_shares_the_broker_is_refused(tmp_path):
    aggregator = {"host": "127.0.0.1", "group": "g", "allow_unsigned": True}
    with pytest.raises(InputError, match="allow_aggregator_broker"):
        load_home_config(write_config(tmp_path, aggregator=aggregator, home_assistant={"host": "localhost"}))


@pytest.mark.parametrize("table", [{"device_id": "a/b"}, {"device_id": "#"}, {"discovery_prefix": "ha/#"}])
def test_names_cannot_reshape_a_topic(tmp_path, table):
    with pytest.raises(InputError, match=next(iter(table))):
        load_home_config(write_config(tmp_path, home_assistant={"host": "localhost", **table}))
