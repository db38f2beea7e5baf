"""Sliders for the page of an explanation. Each position is solved when the page is written."""
