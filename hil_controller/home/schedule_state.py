"""The name under which the checks of released formats, which never change, open a history and a plan."""

from hil_controller.home.schedule.state import ScheduleState

__all__ = ["ScheduleState"]
