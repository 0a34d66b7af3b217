"""Playing episodes, and the batches and returns that are made of them."""
