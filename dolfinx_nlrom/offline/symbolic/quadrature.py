"""Quadrature rules: FFCx's choice for a form as written, and forms that have only one."""

import numpy as np
import ufl
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.utils.sorting import canonicalize_metadata

from .conjugates import lowered


def with_fixed_rules(form: ufl.Form) -> list[ufl.Integral]:
    """The integrals, lowered, each with the rule that FFCx gives it as written.

    A part of an integrand could otherwise get another rule, and the parts would not add up to
    the form. UFL joins the integrands of one measure before it estimates their degree, and one
    quadrature element among them imposes its rule on all.
    """
    data = {i.integral_type(): i.subdomain_data() for i in form.integrals()}
    grouped = group_form_integrals(
        lowered(form), form.ufl_domains(), do_append_everywhere_integrals=False
    )
    integrals = []
    for integral in attach_estimated_degrees(grouped).integrals():
        metadata = dict(apply_integral_scaling(integral).metadata())
        estimate = int(np.max(metadata.pop("estimated_polynomial_degree")))
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = estimate
        for element in ufl.algorithms.extract_elements(integral):
            if element.has_custom_quadrature:
                points, weights = element.custom_quadrature()
                metadata |= {"quadrature_points": points, "quadrature_weights": weights}
                metadata["quadrature_rule"] = "custom"
        for tag in integral.subdomain_id():
            integrals.append(
                integral.reconstruct(
                    subdomain_id="everywhere" if tag == "otherwise" else tag,
                    subdomain_data=data[integral.integral_type()],
                    metadata=metadata,
                )
            )
    return integrals


def split_by_rule(form: ufl.Form) -> list[ufl.Form]:
    """Forms that add up to ``form``, in each of which no kernel has two quadrature rules.

    FFCx 0.11 takes all values of a one-point rule for constant on the cell, and reuses them in
    the kernel's other rules.
    """
    rules: dict[str, dict[object, int]] = {}
    groups: dict[int, list[ufl.Integral]] = {}
    for integral in form.integrals():
        known = rules.setdefault(integral.integral_type(), {})
        place = known.setdefault(canonicalize_metadata(integral.metadata()), len(known))
        groups.setdefault(place, []).append(integral)
    return [form] if len(groups) < 2 else [ufl.Form(group) for group in groups.values()]
