"""What is checked before a run and measured during it."""
