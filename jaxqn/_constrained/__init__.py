"""What the algorithms for general constraints share: conditions, covariance and messages."""
