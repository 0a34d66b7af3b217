"""What happens around one call of a user's loss."""
