"""Every hybrid profile through seven cloudy hours: a real daemon over sockets, in lock step.

python -m benchmarks.cloudy_hours [PROFILE ...] [--minutes N] [--ac-rating-kw KW]
"""

import argparse
import asyncio
import sys
import tempfile
from pathlib import Path

from hil_controller.cli.arguments import bounded
from hil_controller.common.logs import configure_logging
from tests.support.hybrids import HYBRIDS, LIMIT_KW, cloudy_sky, live_under

# Storing the surplus fills the battery. Exporting keeps it turning round.
LEVELS_KW = (0.0, -2.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("profiles", nargs="*", metavar="PROFILE", help=f"of {', '.join(HYBRIDS)}")
    parser.add_argument("--minutes", type=bounded(int, 2, 400), help="only the cloudiest")
    parser.add_argument("--ac-rating-kw", type=bounded(float, 1, 30), default=5.0, help="below 4.2 it clips")
    arguments = parser.parse_args()
    if unknown := set(arguments.profiles) - set(HYBRIDS):
        parser.error(f"not a hybrid profile: {', '.join(sorted(unknown))}")
    configure_logging("error")
    sky = cloudy_sky().cloudiest(60 * arguments.minutes) if arguments.minutes else cloudy_sky()
    hours, solar_kwh = len(sky.solar_kw) / 3600, sky.solar_kw.sum() / 3600
    print(f"{hours:.1f} h of {sky.label} sky, {solar_kwh:.1f} kWh; a battery limited to {LIMIT_KW:g} kW")
    print("profile            setpoint  level  over limit  reversals  released  curtailed (own mode)")
    has_failed = False
    for profile in arguments.profiles or HYBRIDS:
        for level_kw in LEVELS_KW:
            with tempfile.TemporaryDirectory() as folder:
                verdict = asyncio.run(
                    live_under(
                        sky,
                        Path(folder),
                        profile,
                        level_kw,
                        ac_rating_kw=arguments.ac_rating_kw,
                    )
                )
            print(
                f"{profile:<19}{verdict.setpoint_means:<9}{level_kw:>3.0f} kW"
                f"{verdict.most_over_limit_kw:>9.2f} kW"
                f"{verdict.reversals:>11}{verdict.seconds_released:>8} s{verdict.curtailed_kwh:>7.3f} kWh "
                f"({verdict.curtailed_in_own_mode_kwh:.3f})",
                *(f"FAILED: {failure}" for failure in verdict.failures),
                *verdict.reasons_released,
                flush=True,
            )
            has_failed |= bool(verdict.failures)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
