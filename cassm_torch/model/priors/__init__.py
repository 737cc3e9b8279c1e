"""The priors over neurons, over time and over whole trials, and the noise."""
