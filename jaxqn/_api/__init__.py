"""The calls that users make, and the result that they get."""
