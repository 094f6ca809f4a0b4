"""Parameters, and reading and splitting UFL. Nothing here communicates."""
