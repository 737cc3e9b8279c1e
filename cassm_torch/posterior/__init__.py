"""`Posterior`, and the batch and online prediction that make one."""
