"""Pages, API, metrics and Home Assistant."""
