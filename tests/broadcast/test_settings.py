import base64

import pytest

from hil_controller.broadcast import BrokerSettings, SubscriptionSettings, check_broker_files
from hil_controller.broadcast.settings import read_password
from tests.support.broadcasts import PUBLIC_KEY

ORDER_8 = bytes.fromhex("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"public_key": None}, "public_key is required"),
        ({"allow_unsigned": True}, "remove one"),
        ({"public_key": "<base64 Ed25519 key>"}, "44 base64 characters"),
        ({"public_key": "é" * 44}, "44 base64 characters"),
        ({"public_key": "A" * 43 + "="}, "placeholder"),
        ({"public_key": base64.b64encode(ORDER_8).decode()}, "placeholder"),
        ({"group": "a/#"}, "group must be"),
        ({"home_id": "+"}, "home_id must be"),
        ({"share_schedule": True, "username": "a/b"}, "stands in for home_id"),
        ({"host": "mqtt://broker"}, "bare name"),
        ({"host": "broker:1883"}, "bare name"),
        ({"host": "a..b"}, "bare name"),
        ({"password": "x"}, "needs a username"),
        ({"ca_file": "ca.pem"}, "need tls = true"),
    ],
)
def test_a_bad_table_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        SubscriptionSettings(**{"host": "::1", "group": "g", "public_key": PUBLIC_KEY, **changes})


def test_the_default_port_follows_tls():
    assert [BrokerSettings(host="::1", tls=tls).port for tls in (False, True)] == [1883, 8883]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "password").write_bytes("sé cret\r\n\r\n".encode(encoding))
    settings = BrokerSettings(host="::1", username="u", password_file=tmp_path / "password")
    assert read_password(settings) == "sé cret"


@pytest.mark.parametrize("key", ["password_file", "ca_file", "cert_file"])
def test_a_missing_or_wrong_file_is_named(tmp_path, key):
    settings = BrokerSettings(host="::1", username="u", tls=True, **{key: tmp_path / "file"})
    with pytest.raises(ValueError, match=f"{key}: .*file cannot be read"):
        check_broker_files(settings)
    (tmp_path / "file").write_text("two\nlines\n")
    with pytest.raises(ValueError, match=f"{key}: .*(one line|PEM)"):
        check_broker_files(settings)
