"""The `compile` setting: trace a routine once, and run its graph as machine code."""
