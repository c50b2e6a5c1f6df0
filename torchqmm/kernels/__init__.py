"""Compiled loops and their plain torch twins: the only code that knows a device. Private."""
