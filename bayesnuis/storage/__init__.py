"""Records to a file and back. It knows no result: each record registers itself under its stored name."""
