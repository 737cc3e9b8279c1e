"""Initialise, train, calibrate and store a model."""
