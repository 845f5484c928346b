"""Convex programs, with no notion of time or chance: polyhedra, cutting planes, and the solver's adapter."""
