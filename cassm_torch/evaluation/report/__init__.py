"""The page that sums up a fit."""
