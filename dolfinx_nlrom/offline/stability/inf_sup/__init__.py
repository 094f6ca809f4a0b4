"""Lower bounds of the inf-sup constant, for problems that are not coercive.

The inf-sup constant is the operator's least singular value, in the norm of the inner product. An
anchor is a parameter value at which the operator is factored, and from which a bound reaches over a
cell of the box. In this folder a cell is always such a part of the parameter box, and never a mesh
cell.

The strategies of the chooser:

- `rotation.py`: coercivity after a change of phase or sign.
- `saddle_point.py`: anchors for an operator whose terms are semidefinite after a change of signs.
- `anchors.py`: anchors for any operator.
- `estimate.py`: no proof, but the singular values at a few samples.

The proof from anchors, in reading order:

- `anchor_formula.py`: the mathematics, which gives a bound from the numbers at one anchor.
- `anchored_operator.py`: the operator's terms in their roles, and its factor at an anchor.
- `numerical_ranges.py`: the Lanczos steps that prove the numbers at one anchor.
- `cell_proof.py`: the proof of one cell, or the finding that it has to be cut.
- `cut_planning.py`: along which axes, and into how many pieces, such a cell is cut.
- `box_cover.py`: the loop that proves and cuts until the box is covered.
- `resonance_gaps.py`: the parts of the box that are left without a bound, and their warning.
- `field_structure.py`: the fields of a coupled problem, and weights that balance them.

For saddle points:

- `field_signs.py`: the signs that make each term semidefinite, and the proof that they do.
- `equation_factors.py`: factors that undo the multiplying through of one equation.
- `shared_terms.py`: a floor for a theta that may be small, taken from another term.
- `contrast.py`: the place in a cell from which the thetas differ least.
"""
