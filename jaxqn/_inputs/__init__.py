"""Reading and checking what the user gives: x0, bounds, options, the method and the function."""
