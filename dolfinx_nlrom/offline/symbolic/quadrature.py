"""Quadrature rules: FFCx's choice for a form as written, and forms that have only one rule."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.utils.sorting import canonicalize_metadata

from .conjugates import lowered


def with_fixed_rules(form: ufl.Form) -> list[ufl.Integral]:
    """Return the lowered integrals of ``form``, each with the rule that FFCx gives it as written.

    A part of an integrand could otherwise get another rule, and the parts would not add up to
    the form. UFL joins the integrands of one measure before it estimates their degree, and one
    quadrature element among them imposes its rule on all. So they are joined here too.
    """
    data_by_type = {
        integral.integral_type(): integral.subdomain_data() for integral in form.integrals()
    }
    joined = group_form_integrals(
        lowered(form), form.ufl_domains(), do_append_everywhere_integrals=False
    )
    integrals = []
    for integral in attach_estimated_degrees(joined).integrals():
        metadata = _metadata_with_rule(integral)
        # Joining has dropped the tags, made each id a tuple, and renamed "everywhere".
        for tag in integral.subdomain_id():
            restored = integral.reconstruct(
                subdomain_id="everywhere" if tag == "otherwise" else tag,
                subdomain_data=data_by_type[integral.integral_type()],
                metadata=metadata,
            )
            integrals.append(restored)
    return integrals


def _metadata_with_rule(integral: ufl.Integral) -> dict[str, Any]:
    """Return metadata that state the rule for an ``integral`` whose degree has been estimated."""
    # The Jacobian's determinant adds to the degree.
    metadata = dict(apply_integral_scaling(integral).metadata())
    estimated_degree = int(np.max(metadata.pop("estimated_polynomial_degree")))
    if metadata.get("quadrature_degree", -1) < 0:
        metadata["quadrature_degree"] = estimated_degree
    for element in ufl.algorithms.extract_elements(integral):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            metadata["quadrature_points"] = points
            metadata["quadrature_weights"] = weights
            metadata["quadrature_rule"] = "custom"
    return metadata


def split_by_rule(form: ufl.Form) -> list[ufl.Form]:
    """Return forms that add up to ``form``, in each of which no kernel has two quadrature rules.

    FFCx 0.11 takes all values of a one-point rule for constant on the cell, and reuses them in
    the kernel's other rules. Integrals of different types never share a kernel, so form i has the
    i-th rule of each type.
    """
    rule_numbers_by_type: dict[str, dict[object, int]] = {}
    groups: dict[int, list[ufl.Integral]] = {}
    for integral in form.integrals():
        rule_numbers = rule_numbers_by_type.setdefault(integral.integral_type(), {})
        rule = canonicalize_metadata(integral.metadata())
        rule_number = rule_numbers.setdefault(rule, len(rule_numbers))
        groups.setdefault(rule_number, []).append(integral)
    if len(groups) < 2:
        return [form]
    return [ufl.Form(integrals) for integrals in groups.values()]
