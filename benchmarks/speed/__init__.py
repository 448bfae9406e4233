"""The time of compiled solves."""
