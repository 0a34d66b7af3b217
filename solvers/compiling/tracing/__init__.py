"""From Python to a graph: a tape of the loss, and a record of the routine around it."""
