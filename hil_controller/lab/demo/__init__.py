"""The whole system on loopback: broker, simulated homes, aggregator and real daemons."""
