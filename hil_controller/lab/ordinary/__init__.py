"""Seeded ordinary homes in simulated time, which judge the watches. docs/simulators.md describes them."""
