"""Sensors, actuators, the 16 loops, their controllers, and the closed loop."""
