"""Compiled loops and their reference implementations: the only code that knows a device."""
