"""An aggregator's config for tests."""

import json

from hil_controller.aggregator.config import load_aggregator_config
from tests.support.broadcasts import GROUP


def write_config(folder, feeder_port=5021, broker_port=1883, **changes):
    """Each keyword is a table, merged into a working config. A key set to None is left out."""
    tables = {
        "feeder": {"profile": "sunspec", "host": "127.0.0.1", "port": feeder_port},
        "broker": {"host": "127.0.0.1", "port": broker_port},
        "broadcast": {"group": GROUP, "period_s": 0.05},
        "baseline": {"fixed_kw": 20.0, "homes": 20},
        "web": {"listen": "127.0.0.1:0"},
    }
    lines = [
        f"{table}.{key} = {json.dumps(value, default=str)}\n"
        for table in tables | changes
        for key, value in (tables.get(table, {}) | changes.get(table, {})).items()
        if value is not None
    ]
    path = folder / "aggregator.toml"
    path.write_text("".join(lines))
    return path


def make_config(folder, feeder, broker_, **changes):
    return load_aggregator_config(write_config(folder, feeder.port, broker_.port, **changes))
