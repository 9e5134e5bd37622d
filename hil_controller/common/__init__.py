"""Errors, clock, logging, settings files and stored state, for the shells."""
