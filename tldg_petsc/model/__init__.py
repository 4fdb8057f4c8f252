"""What is solved, and how: frozen data that imports nothing else of this package but its errors."""
