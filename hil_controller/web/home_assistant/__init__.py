"""Home Assistant, by MQTT discovery."""

from hil_controller.web.home_assistant.publisher import publish_home

__all__ = ["publish_home"]
