"""Sensors, actuators, and the 16 loops that join them around the plant."""
