"""Results for people to read: an offline page, and tables for a terminal."""
