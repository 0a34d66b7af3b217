"""What solvers share that carry v ≈ H⁻¹b between outer steps, and improve it batch by batch.

The inverse of one batch's curvature is biased. A step v ← v − α(H·v − b) is linear in H, so is not.
"""
