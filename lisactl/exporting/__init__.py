"""Handing a design on: its systems as arrays, and its controller as C."""
