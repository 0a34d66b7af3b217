"""Running the job that a config describes: once, for several seeds, or under `torchrun`."""
