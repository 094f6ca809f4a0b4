"""Lower bounds of the inf-sup constant, for problems that are not coercive."""
