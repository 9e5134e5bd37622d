"""The one reader for load, price, schedule and signal files."""
