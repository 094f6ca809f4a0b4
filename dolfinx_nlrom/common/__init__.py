"""Small tools for every layer: argument checks, plain text, progress and the machine's limits."""
