"""The aggregator's message, its signature, publishing and subscribing."""
