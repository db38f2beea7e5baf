"""From a user's table or arrays to checked numbers. Knows no likelihood."""
