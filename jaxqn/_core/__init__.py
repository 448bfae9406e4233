"""The bottom layer: statuses, vector arithmetic and the map between pytrees and vectors."""
