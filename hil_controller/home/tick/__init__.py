"""One tick: read the devices, decide, write, and say why."""
