"""The four papers' experiments, run again."""
