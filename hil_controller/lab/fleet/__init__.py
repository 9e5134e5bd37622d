"""A fleet of homes without sockets, run by the daemon's own control law, and its measures."""
