"""The closed loop: its inner model, its poles and responses, and its public face."""
