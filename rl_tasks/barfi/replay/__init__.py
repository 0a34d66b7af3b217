"""BARFI as the paper has it: the policy learns by REINFORCE from replayed episodes."""
