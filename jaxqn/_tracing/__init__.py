"""All the code that reads or rewrites the programs that JAX has traced."""
