"""The aggregator's broadcast: the message, its signature, and the connection that carries it."""

from hil_controller.broadcast.acceptance import Received
from hil_controller.broadcast.connection import make_client, stay_connected
from hil_controller.broadcast.message import Signal, encode_signal, public_key_text, signal_topic
from hil_controller.broadcast.settings import BrokerSettings, SubscriptionSettings, check_broker_files
from hil_controller.broadcast.subscriber import Subscriber

__all__ = [
    "BrokerSettings",
    "Received",
    "Signal",
    "Subscriber",
    "SubscriptionSettings",
    "check_broker_files",
    "encode_signal",
    "make_client",
    "public_key_text",
    "signal_topic",
    "stay_connected",
]
