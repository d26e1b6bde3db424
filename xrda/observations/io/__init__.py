"""Reading observations from tables and files."""
