"""What a user asks for: a solve, or a series of them."""
