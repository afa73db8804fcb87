"""Reading data, and dividing it among clients."""
