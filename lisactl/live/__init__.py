"""The live page: a local server that puts a design, its numbers and its plots in a browser."""
