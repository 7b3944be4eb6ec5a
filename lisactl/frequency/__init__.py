"""Margins, responses, noise budgets and robustness."""
