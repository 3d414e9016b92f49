"""Every option, defined once for Python, the command line and TOML files."""
