"""The problems that they solve."""
