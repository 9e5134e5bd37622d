"""Small steps that prove a new installation's signs, lags and revert timer."""
