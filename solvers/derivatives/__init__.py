"""First and second derivatives of the inner level that can be relied on."""
