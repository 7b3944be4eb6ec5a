"""The linear model against the nonlinear one."""
