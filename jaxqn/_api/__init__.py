"""What users call: pytrees, validation and caching."""
