"""Every tick's inputs and outcome, in SQLite."""
