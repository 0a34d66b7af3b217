"""Ways to improve a policy on a given reward."""
