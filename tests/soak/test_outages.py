"""One outage after another must not cost a sound home its control."""

from hil_controller.lab.soak.presentation import summary
from tests.soak.lock_step import soak


async def test_control_is_back_after_each_of_many_outages_of_the_meter(tmp_path):
    results, _ = await soak(tmp_path, "meter:reboot,meter:frozen", 400)
    assert results.passed, summary(results)
    assert len(results.faults) > 6
