"""The time to compile, and that of a call outside jit."""
