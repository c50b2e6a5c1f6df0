"""What is minimized: potentials, terms, continuation, and their quadratic surrogates."""
