"""Random problems from a grammar of what users write, checked against an oracle."""
