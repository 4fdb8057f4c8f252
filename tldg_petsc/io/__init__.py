"""Result and history files, and the tables and arrays that users save."""
