"""What the bound on a transient needs to know of the mass."""

from .shifted import asymmetry_of_mass as asymmetry_of_mass
