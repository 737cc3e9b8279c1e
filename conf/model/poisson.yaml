# The default for counts without its networks: quicker, and a poorer predictor.
defaults:
  - cassm

likelihood: poisson
