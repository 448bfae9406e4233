"""How a solve is run: the program cache, batches, devices, and the progress bar."""
