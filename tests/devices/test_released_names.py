"""Programs that were written against the released names of `device_drivers` go on working."""

import inspect

from device_drivers import Inverter

INVERTER_MEMBERS = {
    "traits": None,
    "connection_number": None,
    "read": [],
    "read_settings": [],
    "take_control": [],
    "write_power": ["power_kw", "grid_kw"],
    "hand_back": ["found"],
    "may_change": [],
    "budget_state": ["final"],
}


def test_the_inverter_protocol_asks_no_more_of_an_outside_implementation_than_it_did():
    members = {
        name: None if isinstance(member, property) else list(inspect.signature(member).parameters)[1:]
        for name, member in inspect.getmembers(Inverter)
        if not name.startswith("_")
    }
    assert members == INVERTER_MEMBERS
