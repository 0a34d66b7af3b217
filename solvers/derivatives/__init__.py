"""First and second derivatives of the inner loss, with repairs where torch's are wrong or
missing."""
