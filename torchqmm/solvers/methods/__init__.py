"""Ways to lower the objective from one point. All are monotone."""
