"""Every option, defined once for flags, monitor.toml and Python."""
