"""Simulated households, batteries and Modbus devices."""
