"""What a loader hides: the size of its batches, its generators, its epochs and its workers."""
