"""Checking a finished run: its plan is replayed, and its summary is held to what that finds."""
