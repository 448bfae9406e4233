"""Audits on both sides of each automatic change of method, and far beyond it."""
