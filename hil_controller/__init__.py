"""A home battery controller that serves the grid and hides the household from its meter."""
