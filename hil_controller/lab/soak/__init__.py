"""The deadline soak: real daemons against faults, judged from the simulators' side of the wire."""
