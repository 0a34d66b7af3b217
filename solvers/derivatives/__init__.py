"""First and second derivatives of the inner loss, with repairs to those of torch."""
