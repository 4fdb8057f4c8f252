"""The result and history files."""
