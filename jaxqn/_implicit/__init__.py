"""What follows from the conditions at the answer: derivatives, the covariance and profiles."""
