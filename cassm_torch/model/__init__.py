"""Everything with parameters: the state-space model, its priors and its likelihoods."""
