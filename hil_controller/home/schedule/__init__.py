"""What the meter should show: the schedule's sources, its files and its stored state."""
