"""What the controller would have done for one home, beside its inverter's own mode."""
