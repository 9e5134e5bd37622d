import asyncio
import gc

import aiomqtt

from hil_controller.broadcast.connection import stay_connected
from hil_controller.broadcast.settings import BrokerSettings
from hil_controller.lab.broker import EmbeddedBroker


async def test_a_stop_while_a_lost_session_winds_up_leaves_no_error_in_the_log():
    logged, connected, winding_up, may_end = [], asyncio.Event(), asyncio.Event(), asyncio.Event()
    asyncio.get_running_loop().set_exception_handler(lambda _loop, context: logged.append(context["message"]))

    async def session(_client):
        connected.set()
        try:
            await asyncio.Event().wait()
        finally:
            winding_up.set()
            await may_end.wait()
            raise aiomqtt.MqttError("no farewell without a connection")

    async with EmbeddedBroker() as broker:
        settings = BrokerSettings(host=broker.host, port=broker.port)
        task = asyncio.create_task(stay_connected(settings, session, on_problem=lambda _problem: None))
        await connected.wait()
        await broker.stop()
        await winding_up.wait()
        task.cancel()
        may_end.set()
        await asyncio.wait([task])
    del task
    gc.collect()
    assert logged == []
