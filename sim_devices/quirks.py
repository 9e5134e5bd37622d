"""Ways in which devices of one profile differ."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

Unit = Annotated[int, Meta(ge=0, le=255)]


class Quirks(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A profile ignores those that do not concern it. None stands for the profile's own value."""

    inverter_unit: Unit | None = None
    meter_unit: Unit | None = None
    max_connections: Annotated[int, Meta(ge=1)] | None = None
    # The revert timer as a controller finds it, on a device that has a register for it.
    leftover_revert_s: Annotated[int, Meta(ge=0, le=28_800)] | None = None
    # The time-out of a device on which it is fixed or set by the installer: Victron, Kostal, SMA. 0: none.
    watchdog_s: Annotated[float, Meta(ge=0)] | None = None
    external_control_enabled: bool = True  # False: the installer has not allowed it
    silent_when_unmapped: bool = False  # no reply at all, where exception 2 would be right
    has_battery: bool = True  # False: a PV-only model
    phases: Literal[1, 3] | None = None  # Victron
    # "ac": the setpoint holds the inverter's AC power, and the battery makes up the difference from solar.
    setpoint_means: Literal["battery", "ac"] | None = None
    # Under external control, solar gives no more than the forced charge; under an AC setpoint, nothing.
    curtails_solar: bool = False
    sleeps_when_empty: bool = False  # under 0.1 %, and still takes a charge. An SMA gives no SoC instead
    broken_revert_timer: bool = False  # it counts down, and then nothing happens

    status_code: Annotated[int, Meta(ge=0, le=0xFFFE)] | None = (
        None  # Sungrow, Kostal: shown while in trouble
    )

    # SunSpec
    maker: Annotated[str, Meta(max_length=32)] = "Simulated"  # of the 704 inverter
    base_address: Literal[0, 40_000, 50_000] = 40_000
    vendor_model: bool = False  # an unknown model in the chain, whose content looks like model headers
    changing_scale_factor: bool = False  # of measured power, every second
    setpoint_scale_factor: Annotated[int, Meta(ge=-2, le=2)] = 0  # 704's WSet_SF
    float_map: bool = False  # models 113 and 213
    meter_model: Literal[201, 202, 203, 204, 211, 212, 213, 214] | None = None
    reads_restart_timer: bool = False  # model 124, Sofar: any request restarts the revert timer
    refuse_closed_window: bool = False  # model 124: no negative OutWRte while both limits are on
    symo_hybrid: bool = False  # Fronius: model 160 has the two strings and no battery

    ess_mode: Literal[1, 2, 3] = 1  # Victron register 2902 as found
    ac_out_kw: Annotated[float, Meta(ge=0, le=30)] = 0.0  # Victron: the part of the load on AC-out L1
    high_word_first: bool = False  # Kostal
    # Sungrow: battery power is unsigned, and register 5213 is missing. Solis: there is no remote dispatch.
    old_firmware: bool = False
    stuck_flow_flags: bool = False  # with that: only the battery current has a sign
    commands_need_mode: bool = False  # Sungrow: a command that is written in self-consumption is ignored
    no_battery_power: bool = False  # SMA: 31393 and 31395 are not available
    two_batteries: bool = False  # SolarEdge: they work one after the other
    production_meter_first: bool = False  # SolarEdge: it comes before the grid's
    high_voltage: bool = False  # Deye: powers are in tens of watts
    # Deye, AlphaESS, SolaX, Solis: the share by which the battery's voltage, and so each limit, falls at
    # full discharge and rises at full charge.
    voltage_sag: Annotated[float, Meta(ge=0, le=0.2)] = 0.0
    least_revert_s: Annotated[int, Meta(ge=0)] = 0  # Sofar: a shorter time-out is refused
    application: Annotated[int, Meta(ge=0, le=7)] = 7  # EM24 register 0xA000, which changes no reading
