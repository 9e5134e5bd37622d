"""Demo, fleet simulation, measures, studies and soak."""
