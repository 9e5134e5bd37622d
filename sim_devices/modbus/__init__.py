"""A Modbus server that can misbehave on purpose."""
