"""A home's end of the broadcast."""

import asyncio
import hmac
import math
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import aiomqtt
import msgspec

from hil_controller.broadcast.acceptance import Acceptor, Received
from hil_controller.broadcast.connection import stay_connected, subscribe
from hil_controller.broadcast.message import signal_topic
from hil_controller.broadcast.schedules import MAX_SLOTS, REPEAT_S, SharedSchedule, schedule_topic
from hil_controller.broadcast.settings import SubscriptionSettings

# The Unix start of the current half-hour and the grid kW of each from then on; None without a schedule.
ScheduleSource = Callable[[], tuple[float, list[float]] | None]

_POLL_S = 0.5
_MIN_SHARE_INTERVAL_S = 10.0


class Subscriber:
    """Keeps the latest good broadcast. It publishes nothing, unless `share_schedule` is set.

    `installation` tells homes on one machine apart when the settings name neither home nor user.
    """

    def __init__(
        self,
        settings: SubscriptionSettings,
        *,
        monotonic: Callable[[], float],
        wall: Callable[[], float],
        schedule: ScheduleSource | None = None,
        installation: str = "",
    ) -> None:
        self._settings = settings
        self._monotonic = monotonic
        self._wall = wall
        self._schedule = schedule if settings.share_schedule else None
        self._home_id = settings.home_id or settings.username or _derive_home_id(installation)
        self._acceptor = Acceptor(settings)
        self._link_problem: str | None = "Connecting to the aggregator's broker."

    @property
    def latest(self) -> Received | None:
        """The last broadcast accepted, however old."""
        return self._acceptor.latest

    @property
    def accepted(self) -> int:
        return self._acceptor.accepted

    @property
    def dropped(self) -> dict[str, int]:
        return dict(self._acceptor.dropped)

    def problem(self) -> str | None:
        """None while the latest broadcast is fresh; otherwise a stable sentence that names the cause."""
        now_s = self._monotonic()
        if self._acceptor.is_fresh(now_s):
            return None
        return self._link_problem or self._acceptor.explain_silence(now_s)

    async def run(self) -> NoReturn:
        await stay_connected(self._settings, self._session, on_problem=self._note, on_message=self._receive)

    def _note(self, problem: str | None) -> None:
        # A connection is good only once it has subscribed, or a refusal would flicker.
        self._link_problem = problem or self._link_problem

    def _receive(self, message: aiomqtt.Message) -> None:
        self._acceptor.offer(message.payload, self._monotonic(), self._wall())

    async def _session(self, client: aiomqtt.Client) -> None:
        await subscribe(client, signal_topic(self._settings.group))
        self._link_problem = None
        if self._schedule is not None:
            await self._share(client, self._schedule)

    async def _share(self, client: aiomqtt.Client, schedule: ScheduleSource) -> NoReturn:
        topic = schedule_topic(self._settings.group, self._home_id)
        sent: tuple[float, tuple[float, ...]] | None = None
        sent_at_s = -math.inf
        while True:
            plan = schedule()
            current = (plan[0], tuple(round(float(kw), 3) for kw in plan[1][:MAX_SLOTS])) if plan else None
            waited_s = self._monotonic() - sent_at_s
            if (current != sent and waited_s >= _MIN_SHARE_INTERVAL_S) or (current and waited_s >= REPEAT_S):
                payload = b""  # withdraws the retained one
                if current is not None:
                    shared = SharedSchedule(time=round(self._wall(), 3), start=current[0], grid_kw=current[1])
                    payload = msgspec.json.encode(shared)
                await client.publish(topic, payload, retain=True)
                sent, sent_at_s = current, self._monotonic()
            await asyncio.sleep(_POLL_S)


def _derive_home_id(installation: str) -> str:
    """The same after a restart, so that the aggregator never counts one home twice."""
    try:
        machine = Path("/etc/machine-id").read_bytes().strip()
    except OSError:
        machine = b""
    digest = hmac.digest(machine or str(uuid.getnode()).encode(), f"hems:{installation}".encode(), "sha256")
    return f"home-{digest[:6].hex()}"
