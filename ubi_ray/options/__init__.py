"""Every option, declared once in `groups`, for Python, flags, TOML files and the help."""
