"""Rotations, the equations of motion, and their linearisation."""
