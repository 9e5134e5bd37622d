"""What is trusted: the guard and the watches. No control law, no numpy, no I/O and no clock."""
