"""What stays the same in one home: its devices, its appliances and its owner's settings."""

from typing import Literal

from msgspec import Struct

from hil_controller.lab.ordinary.dice import Dice
from sim_devices import BatterySpec, Habits

Sky = Literal["clear", "broken", "heavy"]

# One profile for each pace of writing: every second, and 2, 10 and 30 s apart.
_PROFILE_SHARES = {"sunspec-704": 0.88, "sungrow-sh": 0.06, "solaredge": 0.04, "huawei": 0.02}
_SKIES: tuple[Sky, ...] = ("clear", "broken", "broken", "broken", "heavy")


class SensorTraits(Struct, frozen=True, kw_only=True):
    lag_s: float
    refresh_s: float  # 0: whenever it is read
    averages: bool  # over the time since the last refresh
    gain: float
    noise_kw: float  # one standard deviation
    step_kw: float  # of its register
    missed_share: float  # of reads, which get no answer


class Management(Struct, frozen=True, kw_only=True):
    """When the battery overrules its setpoint."""

    deratings_per_hour: float
    trickles_per_hour: float
    taper_above_soc: float | None
    taper_below_soc: float | None
    reports_limits: bool


class Household(Struct, frozen=True, kw_only=True):
    start_s: int  # of the day
    kettles_per_hour: float
    hob_kw: float
    car_kw: float
    heat_pump_kw: float
    solar_kw: float
    sky: Sky


class Owner(Struct, frozen=True, kw_only=True):
    privacy_weight: float
    grid_charging: bool
    service_kw: float  # 0: in no fleet
    max_import_kw: float | None
    zero_dwell_s: float
    zero_settle_kw: float | None
    commissioned: bool  # the config gives the lags, which the law must otherwise learn


class Traits(Struct, frozen=True, kw_only=True):
    seed: int
    profile: str
    battery: BatterySpec
    management: Management
    meter: SensorTraits
    vital_signs: bool
    inverter: SensorTraits
    soc_step: float
    household: Household
    owner: Owner


def draw_traits(seed: int) -> Traits:
    dice = Dice(f"traits {seed}")
    battery = _battery(dice)
    household = _household(dice, battery.max_power_kw)
    return Traits(
        seed=seed,
        profile=dice.choices(list(_PROFILE_SHARES), list(_PROFILE_SHARES.values()))[0],
        battery=battery,
        management=Management(
            deratings_per_hour=dice.between(1, 4) if dice.chance(0.35) else 0.0,
            trickles_per_hour=dice.between(1, 5) if dice.chance(0.25) else 0.0,
            taper_above_soc=dice.between(0.8, 0.97) if dice.chance(0.7) else None,
            taper_below_soc=dice.between(0.08, 0.2) if dice.chance(0.3) else None,
            reports_limits=dice.chance(0.2),
        ),
        meter=SensorTraits(
            lag_s=dice.between(3, 8) if dice.chance(0.06) else dice.between(0, 3),
            refresh_s=dice.between(2, 5) if dice.chance(0.2) else dice.choice((0.0, 1.0)),
            averages=dice.chance(0.5),
            gain=dice.between(0.98, 1.02),
            noise_kw=dice.scale(0.001, 0.02) if dice.chance(0.7) else 0.0,
            step_kw=dice.choice((0.0001, 0.001, 0.001, 0.01)),
            missed_share=_missed_share(dice),
        ),
        vital_signs=dice.chance(0.65),
        inverter=SensorTraits(
            lag_s=dice.between(1, 5) if dice.chance(0.2) else dice.between(0, 0.5),
            refresh_s=dice.between(2, 5) if dice.chance(0.2) else dice.choice((0.0, 1.0)),
            averages=dice.chance(0.3),
            gain=dice.between(0.94, 1.06),  # many measure on the DC side
            noise_kw=dice.scale(0.001, 0.02) if dice.chance(0.7) else 0.0,
            step_kw=0.1 if dice.chance(0.05) else dice.choice((0.001, 0.001, 0.01)),
            missed_share=_missed_share(dice),
        ),
        soc_step=dice.choice((0.01, 0.001)),
        household=household,
        owner=Owner(
            privacy_weight=dice.choice((0.0, 5.0, 20.0, dice.between(0, 20), dice.between(0, 20))),
            grid_charging=not (household.solar_kw and dice.chance(0.3)),
            service_kw=min(1.0, battery.max_power_kw / 2) if dice.chance(0.3) else 0.0,
            max_import_kw=dice.between(4, 12) if dice.chance(0.2) else None,
            zero_dwell_s=dice.between(1, 5) if dice.chance(0.08) else 0.0,
            zero_settle_kw=0.2 if dice.chance(0.04) else None,
            commissioned=dice.chance(0.3),
        ),
    )


def _missed_share(dice: Dice) -> float:
    return dice.scale(0.001, 0.01) if dice.chance(0.15) else 0.0


def _battery(dice: Dice) -> BatterySpec:
    rating_kw = 0.8 if dice.chance(0.08) else round(dice.scale(0.8, 10), 1)
    return BatterySpec(
        max_power_kw=rating_kw,
        capacity_kwh=round(rating_kw * dice.uniform(1.2, 3.5), 1),
        efficiency=dice.between(0.92, 0.98),
        delay_s=dice.between(2, 5) if dice.chance(0.1) else dice.between(0.1, 2),
        lag_s=dice.between(2, 4) if dice.chance(0.1) else dice.between(0.1, 2),
        soc_fraction=dice.choice((0.0, 0.05, 0.98, 1.0)) if dice.chance(0.2) else dice.between(0, 1),
        habits=Habits(
            ramp_kw_per_s=max(0.05, dice.scale(0.03, 3)) if dice.chance(0.5) else None,
            dead_band_kw=dice.between(0.02, 0.1) if dice.chance(0.4) else 0.0,
            standby_kw=dice.between(0.005, 0.06) if dice.chance(0.5) else 0.0,
        ),
    )


def _household(dice: Dice, rating_kw: float) -> Household:
    solar_kw = round(min(12.0, rating_kw * dice.uniform(0.8, 2.5)), 1) if dice.chance(0.6) else 0.0
    # Quiet nights are easy, so most hours are busy ones.
    first_h, last_h = (0, 24) if dice.chance(0.25) else (8, 17) if solar_kw else (6, 22)
    return Household(
        start_s=dice.randrange(3600 * first_h, 3600 * last_h),
        kettles_per_hour=dice.between(1, 5) if dice.chance(0.5) else 0.0,
        hob_kw=dice.between(0.8, 3) if dice.chance(0.35) else 0.0,
        car_kw=dice.choice((2.3, 3.7, 7.4, 11.0)) if dice.chance(0.15) else 0.0,
        heat_pump_kw=dice.between(0.6, 3) if dice.chance(0.15) else 0.0,
        solar_kw=solar_kw,
        sky=dice.choice(_SKIES),
    )
