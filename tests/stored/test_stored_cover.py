"""The page's count of hidden readings. The readings behind it are a simulator's."""

import shutil
from pathlib import Path

from hil_controller.web.outcome import Outcome
from tests.support.rig import open_rig


async def test_a_stored_count_is_taken_up(tmp_path):
    shutil.copytree(Path(__file__).with_name("version-1-with-cover"), tmp_path / "state")
    async with open_rig(tmp_path) as rig:
        rig.clock.wall_offset_s = 1_797_556_300
        cover = (await Outcome(await rig.start(privacy={"meter_interval_s": 300})).document())["cover"]
    assert (cover["readings"], cover["shown"]) == (2, {"power": 2})
