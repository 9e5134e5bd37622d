"""Modbus frames to requests and back, without I/O."""

import struct
from typing import NamedTuple, Protocol

READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY = 3, 4, 6, 16

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
NO_SUCH_UNIT = 0x0B

MAX_READ_COUNT = 125
_MAX_WRITE_COUNT = 123
_MAX_PDU_BYTES = 253
_TCP_HEADER = struct.Struct(">HHHB")


class Refusal(Exception):
    """Becomes a Modbus exception reply."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


class NotModbus(Exception):
    """The stream cannot be brought back into step."""


class Request(NamedTuple):
    transaction: int
    unit: int
    pdu: bytes


class Registers(Protocol):
    """Both raise Refusal."""

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]: ...

    def write(self, unit: int, function: int, address: int, words: tuple[int, ...]) -> None: ...


def execute(request: Request, registers: Registers) -> bytes:
    """The reply's PDU. Raises Refusal."""
    function, body = request.pdu[0], request.pdu[1:]
    if function not in (READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY):
        raise Refusal(ILLEGAL_FUNCTION)
    if len(body) < 4 or (len(body) > 4 and function != WRITE_MANY):
        raise Refusal(ILLEGAL_VALUE)
    address, number = struct.unpack_from(">HH", body)
    if function == WRITE_ONE:
        registers.write(request.unit, function, address, (number,))
        return request.pdu
    if function == WRITE_MANY:
        if not 1 <= number <= _MAX_WRITE_COUNT or not len(body) - 5 == 2 * number == body[4]:
            raise Refusal(ILLEGAL_VALUE)
        registers.write(request.unit, function, address, struct.unpack_from(f">{number}H", body, 5))
        return request.pdu[:5]
    if not 1 <= number <= MAX_READ_COUNT:
        raise Refusal(ILLEGAL_VALUE)
    words = registers.read(request.unit, function, address, number)
    return struct.pack(f">BB{len(words)}H", function, 2 * len(words), *words)


def exception_pdu(request: Request, code: int) -> bytes:
    return bytes([request.pdu[0] | 0x80, code])


def take_tcp_request(buffer: bytearray) -> Request | None:
    """Remove the first request from `buffer`, if it is all there."""
    if len(buffer) < _TCP_HEADER.size:
        return None
    transaction, protocol, length, unit = _TCP_HEADER.unpack_from(buffer)
    if protocol != 0 or not 1 <= length - 1 <= _MAX_PDU_BYTES:
        raise NotModbus
    end = _TCP_HEADER.size + length - 1
    if len(buffer) < end:
        return None
    request = Request(transaction, unit, bytes(buffer[_TCP_HEADER.size : end]))
    del buffer[:end]
    return request


def tcp_reply(request: Request, pdu: bytes) -> bytes:
    return _TCP_HEADER.pack(request.transaction, 0, len(pdu) + 1, request.unit) + pdu


def take_rtu_request(buffer: bytearray) -> Request | None:
    """As on a serial line, whatever fails its checksum is thrown away without a word."""
    if len(buffer) < 4:
        return None
    if buffer[1] in (READ_HOLDING, READ_INPUT, WRITE_ONE):
        length = 8
    elif buffer[1] == WRITE_MANY:
        length = 9 + (buffer[6] if len(buffer) > 6 else 0)
    else:
        length = len(buffer)
    if len(buffer) < length:
        return None
    frame = bytes(buffer[:length])
    if frame[-2:] != _checksum(frame[:-2]):
        buffer.clear()
        return None
    del buffer[:length]
    return Request(0, frame[0], frame[1:-2])


def rtu_reply(request: Request, pdu: bytes) -> bytes:
    frame = bytes([request.unit]) + pdu
    return frame + _checksum(frame)


def _checksum(frame: bytes) -> bytes:
    remainder = 0xFFFF
    for byte in frame:
        remainder ^= byte
        for _ in range(8):
            remainder = (remainder >> 1) ^ (0xA001 if remainder & 1 else 0)
    return remainder.to_bytes(2, "little")
