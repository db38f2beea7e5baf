"""Reads the table in a user's file."""
