"""What algorithms see of the user's function: a model, and the objective that is made of it."""
