"""Solvers for large states, whose covariances are a structured prior less a low rank."""
