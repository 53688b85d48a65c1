"""The numbers that the loop can be asked for."""
