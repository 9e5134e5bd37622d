from pathlib import Path

import pytest

from hil_controller.aggregator.config import load_aggregator_config
from hil_controller.aggregator.keys import load_or_make_key
from hil_controller.common.errors import InputError
from tests.support.aggregators import write_config


def test_the_example_loads():
    example = Path(__file__).parents[2] / "configs/aggregator.toml"
    config = load_aggregator_config(example)
    assert (config.broadcast.signed, config.broadcast.time_to_live_s) == (True, 3.0)
    assert config.key_file == example.parent / "state/signing-key.pem"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"baseline": {"fixed_kw": 20_000}}, "baseline.fixed_kw: .*watts"),
        ({"request": {"capacity_kw": 3000, "topic": "a"}}, "request.capacity_kw: .*watts"),
        ({"baseline": {"homes": None}}, "size of the fleet"),
        ({"baseline": {"fixed_kw": None}}, "give fixed_kw, file or"),
        ({"baseline": {"fixed_kw": None, "shared_schedules": True}}, "give their fixed_kw"),
        ({"baseline": {"fixed_kw": None, "file": "none.csv"}}, "none.csv"),
        ({"request": {"capacity_kw": 3}}, "either file or topic"),
        ({"request": {"capacity_kw": 3, "topic": "a/#"}}, "no wildcard"),
        ({"request": {"capacity_kw": 3, "topic": "hems/v1/feeder-1/schedule/x"}}, "choose another"),
        ({"request": {"capacity_kw": 3, "topic": "hems/v1/feeder-1/signal"}}, "choose another"),
        ({"broadcast": {"ttl_s": 60}}, "broadcast.ttl_s"),
        ({"broadcast": {"period_s": 2, "ttl_s": 1}}, "longer than period_s"),
        ({"broadcast": {"sined": False}}, "did you mean 'signed'"),
        ({"feeder": {"profile": "sunspek"}}, "feeder.profile: .*sunspec"),
        ({"broker": {"tls": True, "ca_file": "none.pem"}}, "broker.ca_file"),
    ],
)
def test_a_bad_config_names_its_cause(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        load_aggregator_config(write_config(tmp_path, **changes))


def test_the_key_is_private_kept_and_never_replaced(tmp_path):
    path = tmp_path / "state/signing-key.pem"
    assert load_or_make_key(path).private_bytes_raw() == load_or_make_key(path).private_bytes_raw()
    assert path.stat().st_mode & 0o777 == 0o600
    path.write_text("damaged")
    with pytest.raises(InputError, match="restore it from a backup"):
        load_or_make_key(path)
    assert path.read_text() == "damaged"
