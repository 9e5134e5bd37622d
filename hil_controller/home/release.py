"""Handing a battery back when no daemon is running."""

from hil_controller.common.errors import RunError
from hil_controller.home.site import Site
from hil_controller.safety.guard import Guard, GuardSettings, GuardState


async def release(site: Site, force: bool) -> str:
    """Returns what was done. Writes only with a reason: on some inverters any write takes control."""
    recorded = site.actuator.owes_hand_back
    if not recorded and not force:
        reading = (await site.sampler.sample_patiently()).inverter
        if reading is None:
            raise RunError(f"the inverter cannot be read: {site.sampler.inverter_failure}")
        if reading.in_control is False:
            return "The inverter is already running by itself. Nothing was written."
        if reading.in_control is None:
            return (
                "No hand-back is owed, and this inverter does not say who controls it. Nothing was written; "
                "--force hands it back all the same."
            )
    site.actuator.owe_hand_back()
    if not await site.actuator.let_go(Guard(GuardSettings(), GuardState(owes_hand_back=True))):
        raise RunError(f"the battery was not handed back: {site.actuator.failure}")
    restored = "the settings that were found" if recorded else "the profile's defaults (no record of others)"
    return f"The battery is handed back, with {restored}."
