"""The only way between the server and the clients."""
