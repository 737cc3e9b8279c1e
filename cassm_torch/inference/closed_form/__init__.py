"""CASSM as independent scalar filters, for one policy and noise a trial."""
