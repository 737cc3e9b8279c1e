"""What the calcium likelihood adds to the Gaussian one."""
