"""Nuisance models behind one interface, and the one loop that cross-fits them."""
