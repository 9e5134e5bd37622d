"""From a feeder meter to the broadcast."""
