"""The control law and the guard. No I/O and no clock."""
