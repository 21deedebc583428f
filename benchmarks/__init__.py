"""Measurements of the product. Not part of the wheel."""
