"""The controllers: made from a bandwidth or given by the user, as one linear block."""
