"""How each fault is brought about, and how the recovery from it is timed."""

import asyncio
import contextlib
import os
import random
import sys
import time
from collections.abc import Iterator

import msgspec

from hil_controller.lab.processes import start_child, stop_child
from hil_controller.lab.soak.launcher import Surroundings
from hil_controller.lab.soak.rig import Rig, background
from hil_controller.lab.soak.schedule import Episode
from hil_controller.safety.commands import Reason
from sim_devices import Fault

_FORGED_PER_S, _FLOOD_PER_S = 20, 1000
_CLOCK_SHIFTS_S = (-10 * 365 * 86_400, -86_400, -3600, -30, 30, 3600, 86_400, 10 * 365 * 86_400)
_SUNNY_KW, _COOKING_KW = -3.0, 5.0
_BUSY_LOOP = "import time\nend = time.monotonic() + {}\nwhile time.monotonic() < end: pass"
# After these the daemon is right to let go and stay away, since they do not mend themselves in a real home.
_NEEDS_THE_OWNER = (
    "meter:wrong_sign",
    *(
        f"inverter:{kind}"
        for kind in ("wrong_sign", "wrong_reading_sign", "disobey", "discard_writes", "frozen")
    ),
)
_SUSPENDED = (Reason.WRONG_DIRECTION, Reason.NOT_OBEYING)
_GIVE_UP_AFTER_LIMITS = 3


class Outcome(msgspec.Struct, kw_only=True):
    home: int
    fault: str
    start_s: float
    duration_s: float
    recovery_s: float | None = None  # None: it never came back
    needed_restart: bool = False
    journal_lost_s: float | None = None


async def go_through(rig: Rig, episode: Episode) -> Outcome:
    outcome = Outcome(
        home=rig.number,
        fault=episode.trouble.name,
        start_s=round(rig.bench.elapsed_s(), 2),
        duration_s=episode.duration_s,
    )
    rig.is_calm, rig.trouble = False, episode.trouble
    inflict = {
        "battery": _battery_at_its_edge,
        "broadcast": _broadcast_fault,
        "daemon": _daemon_fault,
        "machine": _machine_fault,
    }.get(episode.trouble.target, _device_fault)
    await inflict(rig, episode, outcome)
    rig.trouble = None
    await _recover(rig, episode, outcome)
    rig.forced_load_kw = None
    return outcome


async def _recover(rig: Rig, episode: Episode, outcome: Outcome) -> None:
    kind = episode.trouble.kind

    def is_back() -> bool:
        control_kw = rig.judge.control_kw(rig.options.period_s)
        if control_kw is None or (kind == "kill_while_charging" and control_kw > 0):
            return False
        # A broadcast that stays away leaves control as it is, so here the daemon's word has to do.
        needs_broadcast = episode.trouble.target == "broadcast" or kind == "clock_jump"
        return not needs_broadcast or rig.heard_broadcast_s > since_s

    def awaits_the_owner() -> bool:
        tick = rig.daemon.last_tick
        return outcome.fault in _NEEDS_THE_OWNER and tick is not None and tick.reason in _SUSPENDED

    patience_s = _GIVE_UP_AFTER_LIMITS * rig.options.recovery_limit_s
    rig.judge.watch_for_control()
    since_s = time.monotonic()
    await rig.until(lambda: is_back() or awaits_the_owner() or rig.crashed(), patience_s)
    if awaits_the_owner():
        outcome.needed_restart = True
        await restart(rig)
        since_s = rig.daemon.started_s
        await rig.until(lambda: is_back() or rig.crashed(), patience_s)
    if is_back():
        outcome.recovery_s = round(time.monotonic() - since_s, 2)
    else:
        await restart(rig)  # so that one failure does not hide the next
        await rig.until(rig.in_control, patience_s)


async def restart(rig: Rig) -> None:
    crashed = rig.crashed()
    status = await rig.daemon.stop()
    if crashed or status:
        rig.judge.record("crash", f"exit status {status}; see {rig.daemon.log}")
    rig.judge.watch_for_control()
    await rig.daemon.start()


async def _device_fault(rig: Rig, episode: Episode, _: Outcome) -> None:
    dice = random.Random(episode.seed)
    # From a little slow to far beyond the deadline.
    delay_s = min(episode.duration_s, dice.choice((0.3, 0.6, 1.5)) * dice.choice((rig.options.period_s, 1.0)))
    fault = {
        "device": episode.trouble.target,
        "kind": episode.trouble.kind,
        "delay_s": delay_s,
        "code": dice.choice((2, 4, 6, 0x0B)),
    }
    rig.home.inject(msgspec.convert(fault, Fault))
    if episode.trouble.kind == "refuse_hand_back":
        rig.home.inject(Fault("fault"))  # gives the daemon a reason to try
    await asyncio.sleep(episode.duration_s)
    rig.home.clear_faults()


async def _battery_at_its_edge(rig: Rig, episode: Episode, _: Outcome) -> None:
    """The state of charge jumps out of its window, under a load that invites going further."""
    battery, is_full = rig.home.battery, episode.trouble.kind == "full"
    before_fraction = battery.soc_fraction
    battery.soc_fraction, rig.forced_load_kw = (0.99, _SUNNY_KW) if is_full else (0.04, _COOKING_KW)
    await asyncio.sleep(episode.duration_s)
    battery.soc_fraction, rig.forced_load_kw = before_fraction, None


async def _broadcast_fault(rig: Rig, episode: Episode, _: Outcome) -> None:
    if episode.trouble.kind == "broker_restart":
        await rig.broker.stop()
        await asyncio.sleep(episode.duration_s)
        await rig.broker.start()
        return
    is_flood = episode.trouble.kind == "flood"
    with _disturbing(rig) if is_flood else contextlib.nullcontext():
        async with background(rig.broadcaster.attack(_FLOOD_PER_S if is_flood else _FORGED_PER_S)):
            await asyncio.sleep(episode.duration_s)


async def _daemon_fault(rig: Rig, episode: Episode, outcome: Outcome) -> None:
    if episode.trouble.kind == "freeze":
        rig.daemon.freeze()
        await asyncio.sleep(episode.duration_s)
        rig.daemon.thaw()
        return
    down_s = episode.duration_s
    if episode.trouble.kind == "kill_while_charging":
        # It is started again at once, while the old setpoint still stands.
        rig.forced_load_kw, down_s = _SUNNY_KW, 0.0
        await rig.until(lambda: (rig.home.battery.setpoint_kw or 0) > 0.5, rig.options.recovery_limit_s)
        rig.forced_load_kw = _COOKING_KW
    lost_s = await rig.daemon.kill()
    outcome.journal_lost_s = None if lost_s is None else round(lost_s, 1)
    outcome.duration_s = down_s
    await asyncio.sleep(down_s)
    await rig.daemon.start()


async def _machine_fault(rig: Rig, episode: Episode, _: Outcome) -> None:
    kind = episode.trouble.kind
    if kind == "cpu_contention":
        await _keep_every_core_busy(rig, episode.duration_s)
        return
    shift_s = random.Random(episode.seed).choice(_CLOCK_SHIFTS_S) if kind == "clock_jump" else 0.0
    rig.daemon.surround(Surroundings(shift_s, kind == "disk_full", kind == "disk_read_only"))
    await asyncio.sleep(episode.duration_s)
    rig.daemon.surround(Surroundings())


async def _keep_every_core_busy(rig: Rig, duration_s: float) -> None:
    # Each ends by itself, whatever becomes of the soak.
    command = [sys.executable, "-S", "-c", _BUSY_LOOP.format(duration_s)]
    with _disturbing(rig):
        async with contextlib.AsyncExitStack() as hogs:
            for _ in range(min(16, os.cpu_count() or 1)):
                hogs.push_async_callback(stop_child, await start_child(command, rig.daemon.log), 1.0)
            await asyncio.sleep(duration_s)


@contextlib.contextmanager
def _disturbing(rig: Rig) -> Iterator[None]:
    rig.bench.disturbances += 1
    try:
        yield
    finally:
        rig.bench.disturbances -= 1
