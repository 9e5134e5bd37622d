"""The paper's day-ahead schedule: model-distribution predictive control, from one forecast."""
