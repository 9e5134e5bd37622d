"""That commissioning passed or was disputed, with the settings of `write_config`."""

import shutil
from pathlib import Path

from hil_controller.common.store import StateStore
from hil_controller.home.commissioning.record import InverterRecord
from hil_controller.home.config import load_home_config
from tests.support.rig import write_config


def test_a_pass_holds_for_the_settings_that_were_tested(tmp_path):
    store = StateStore(shutil.copytree(Path(__file__).with_name("version-2-with-a-pass"), tmp_path / "state"))
    for meter, holds in (({}, True), ({"invert_reading": True}, False), ({"port": 502}, False)):
        config = load_home_config(write_config(tmp_path, meter=meter))
        assert InverterRecord(config, store).has_passed(config) is holds


def test_a_dispute_holds_for_the_settings_that_were_disputed(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("version-2-with-a-dispute"), tmp_path / "state")
    for meter, holds in (({}, True), ({"invert_reading": True}, False)):
        config = load_home_config(write_config(tmp_path, meter=meter))
        assert InverterRecord(config, StateStore(folder)).is_disputed(config) is holds


def test_disputed_signs_hold_whatever_else_is_set(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("version-2-with-disputed-signs"), tmp_path / "state")
    for meter, holds in (({}, True), ({"port": 502}, True), ({"invert_reading": True}, False)):
        config = load_home_config(write_config(tmp_path, meter=meter))
        assert InverterRecord(config, StateStore(folder)).is_disputed(config) is holds
