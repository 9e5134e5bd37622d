"""What has been found out about this very inverter, by commissioning or in use."""

import hashlib

import msgspec
import structlog
from msgspec import structs

from device_drivers import InverterSettings, ProfileError, check_devices
from device_drivers.api import InverterTraits, SetpointMeaning
from hil_controller.common.store import StateStore
from hil_controller.home.config import HomeConfig, device_place, device_profile

_STORE_NAME = "inverter-facts"
# Setup finds the installed config, stops the home for the test and starts it again.
TEST_AGAIN = "sudo hems setup --commission-again (with --config FILE if yours is not /etc/hems/home.toml)"
DISPUTED = (
    "you told setup that the battery went the wrong way with these signs, so the home does not run with "
    f"them; watch the inverter's display, and run {TEST_AGAIN}"
)

log = structlog.get_logger()


class Facts(msgspec.Struct, frozen=True, kw_only=True):
    """Stored, so field names are part of the format. None: not found out."""

    reverts: bool | None = None  # tested only once the signs have passed
    setpoint_means: SetpointMeaning | None = None
    curtails: bool | None = None
    passed_with: str | None = None  # the `fingerprint` of the last test, or empty if that did not pass
    disputed_with: str | None = None  # the `signs` or `fingerprint` under which the owner saw it go wrong


def fingerprint(config: HomeConfig) -> str:
    """Of all that is set for meter and inverter. Keys that a later release adds leave it as it is."""
    stated = [
        {
            one.name: value
            for one in structs.fields(device)
            if (value := getattr(device, one.name)) != one.default
        }
        for device in (config.meter, config.inverter)
    ]
    return hashlib.sha256(msgspec.json.encode(stated, order="sorted")).hexdigest()[:16]


def signs(config: HomeConfig) -> str:
    """Of setpoint, battery reading and meter, such as `++-`."""
    inverted = (config.inverter.invert_setpoint, config.inverter.invert_reading, config.meter.invert_reading)
    return "".join("-" if is_inverted else "+" for is_inverted in inverted)


class InverterRecord:
    """Kept by profile and address, since what one inverter did says nothing of another. Making one blocks."""

    def __init__(self, config: HomeConfig, store: StateStore) -> None:
        inverter = config.inverter
        profile = f"{inverter.profile} {inverter.variant}" if inverter.variant else inverter.profile
        unit = device_profile(inverter).connection.unit if inverter.unit is None else inverter.unit
        self._name = f"{profile} at {device_place(inverter)} unit {unit}"
        self._store = store
        self._by_name = store.load(_STORE_NAME, dict[str, Facts]) or {}

    @property
    def facts(self) -> Facts:
        return self._by_name.get(self._name, Facts())

    def has_passed(self, config: HomeConfig) -> bool:
        return self.facts.passed_with == fingerprint(config)

    def is_disputed(self, config: HomeConfig) -> bool:
        return self.facts.disputed_with in (signs(config), fingerprint(config))

    def applied_to(self, config: HomeConfig) -> InverterSettings:
        """The config's own word stands."""
        inverter, meaning = config.inverter, self.facts.setpoint_means
        if inverter.setpoint_means is not None or meaning is None:
            return inverter
        try:
            check_devices(config.meter, found := structs.replace(inverter, setpoint_means=meaning))
        except ProfileError as error:  # the profile has been edited, which must not prevent a hand-back
            log.warning("the setpoint's meaning on record cannot be used", cause=str(error))
            return inverter
        return found

    async def add(self, found: Facts) -> bool:
        """What was not found out this time stands. False if it could not be stored."""
        news = {name: value for name, value in structs.asdict(found).items() if value is not None}
        by_name = self._by_name | {self._name: structs.replace(self.facts, **news)}
        if by_name != self._by_name and await self._store.save(_STORE_NAME, by_name):
            self._by_name = by_name
        return by_name == self._by_name

    def warning(self, traits: InverterTraits) -> str | None:
        """Why the owner should commission again."""
        if traits.watchdog_s is not None and self.facts.reverts is False:
            return (
                "this inverter's watchdog failed its test, so the battery would keep its last setpoint if "
                f"the daemon died; check its time-out setting, and run {TEST_AGAIN}"
            )
        if self._by_name and self._name not in self._by_name:
            return (
                "what is on record is of an inverter with another profile or address, and is not used; "
                f"run {TEST_AGAIN}"
            )
        if traits.watchdog_s is not None and traits.watchdog_is_doubtful and not self.facts.reverts:
            return (
                "some inverters of this kind are reported not to take the battery back if the daemon dies; "
                f"to test this one, run {TEST_AGAIN}"
            )
        return None
