"""Reading the user's table, checking its columns and encoding them as arrays."""
