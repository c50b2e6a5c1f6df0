"""Read graphs from their files, and write their positions."""
