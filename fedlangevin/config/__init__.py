"""How settings are declared, and what a run gets for those left open. None of it imports torch."""
