"""One home's daemon."""
