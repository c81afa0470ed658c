"""The stepped-wedge design as arrays, which both of its methods use."""
