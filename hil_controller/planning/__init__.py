"""Forecast, tariff and the day-ahead schedule."""
