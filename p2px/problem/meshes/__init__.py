"""Making, reading and refining meshes, and carrying functions from one to another."""
