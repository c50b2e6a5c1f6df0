"""A changing sample, as frames that are coupled in time."""
