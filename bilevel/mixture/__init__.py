"""`Mixture`, which learns how much to draw from each source of data during one training run."""
