"""The default planner: what to do at each stored energy, planned against many possible days."""
