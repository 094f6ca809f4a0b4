"""Grows a reduced space from preconditioned residuals, with no set of snapshots.

A round solves the reduced system at some samples, takes the leading directions of their residuals,
applies the inverse of a nearby operator to these, and adds the results to the space. One
factorisation thus serves many vectors.

- `driver`: `grow_space`, which grows, compresses and checks a space until it meets a goal.
- `growing_space`: the space and its rounds.
- `directions`: which samples a round looks at, and which residuals it takes.
- `new_vectors`: what a round adds, which is preconditioned residuals or approximate errors.
- `sample_operators`: the conjugate gradients that find such errors.
- `preconditioners`: the operators that are factored, and the choice among them.
- `shared_samples`: the reduced solves at the samples, on all ranks.
- `finishing`: compression, and the certificate of the result.
- `work`: the estimated cost of growth and of the certificates.
"""
