"""This package reads and writes result and history files, and reads the tables and arrays that users supply."""
