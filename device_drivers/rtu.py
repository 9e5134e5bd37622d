"""Finds a request's reply among whatever else an RS-485 line delivers. No I/O."""

from collections.abc import Callable


def find_reply(received: bytes, request: bytes, checksum: Callable[[bytes], int]) -> bytes | None:
    """Its function code and data. Noise, and replies to other requests, are passed over."""
    unit, function = request[:2]
    read_bytes = 2 * int.from_bytes(request[4:6], "big")
    answer = (bytes((unit, function, read_bytes)), read_bytes) if function in (3, 4) else (request[:6], 0)
    refusal = bytes((unit, function | 0x80)), 1
    for head, data_bytes in (answer, refusal):
        start = -1
        while (start := received.find(head, start + 1)) >= 0:
            end = start + len(head) + data_bytes
            if received[end : end + 2] == checksum(received[start:end]).to_bytes(2, "big"):
                return received[start + 1 : end]
    return None
