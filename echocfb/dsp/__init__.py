"""Signal-processing parts that the stages share."""
