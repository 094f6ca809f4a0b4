"""Complex functions of the parameters, as pairs of real expressions."""

import functools
from typing import NamedTuple

from ...parameters.expressions import ONE, ZERO, Expression, number

# A higher whole power goes through the logarithm.
_MOST_FACTORS = 8


class Parts(NamedTuple):
    """The ``real`` and the ``imag`` part. Whatever is plainly zero is `ZERO`."""

    real: Expression
    imag: Expression = ZERO

    @classmethod
    def of(cls, value: complex) -> "Parts":
        """A constant."""
        return cls(number(value.real), number(value.imag))


def _add(a: Expression, b: Expression) -> Expression:
    return b if a == ZERO else a if b == ZERO else ("add", a, b)


def _mul(a: Expression, b: Expression) -> Expression:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else ("mul", a, b)


def _minus(a: Expression) -> Expression:
    return _mul(number(-1), a)


def _square(z: Parts) -> Expression:
    return _add(_mul(z.real, z.real), _mul(z.imag, z.imag))


def _product(z: Parts, w: Parts) -> Parts:
    real = _add(_mul(z.real, w.real), _minus(_mul(z.imag, w.imag)))
    return Parts(real, _add(_mul(z.real, w.imag), _mul(z.imag, w.real)))


def _quotient(z: Parts, w: Parts) -> Parts:
    top, bottom = z, w.real
    if w.imag != ZERO:
        top, bottom = _product(z, Parts(w.real, _minus(w.imag))), _square(w)
    return Parts(*(ZERO if part == ZERO else ("div", part, bottom) for part in top))


def _exp(z: Parts) -> Parts:
    size = ONE if z.real == ZERO else ("exp", z.real)
    return Parts(_mul(size, ("cos", z.imag)), _mul(size, ("sin", z.imag)))


def _angle(z: Parts) -> Expression:
    """It is pi on the negative axis: adding zero takes the sign off a zero."""
    return ("atan2", ("add", z.imag, ZERO), z.real)


def on_cut(z: Parts) -> Expression:
    """Whether ``z`` is on the negative axis, up to rounding. A root jumps there."""
    return ("lt", ("abs", z.imag), _mul(number(-1e-13), z.real))


def off_cut(root: Parts, z: Parts) -> Parts:
    """``root``, but NaN where ``z`` is `on_cut`."""
    undefined = ("sqrt", number(-1))
    return Parts(*(ZERO if p == ZERO else ("select", on_cut(z), undefined, p) for p in root))


def _ln(z: Parts) -> Parts:
    return Parts(_mul(number(0.5), ("ln", _square(z))), _angle(z))


def _power(z: Parts, w: Parts) -> Parts:
    if w.imag != ZERO:
        return _exp(_product(w, _ln(z)))
    if w.real[0] == "number" and w.real[1].is_integer() and abs(w.real[1]) <= _MOST_FACTORS:
        found = functools.reduce(_product, [z] * int(abs(w.real[1])), Parts(ONE))
        return found if w.real[1] > 0 else _quotient(Parts(ONE), found)
    size = ("pow", _square(z), _mul(number(0.5), w.real))
    return _product(Parts(size), _exp(Parts(ZERO, _mul(w.real, _angle(z)))))


def _sine(first: str, second: str, sign: float, x: Expression, y: Expression) -> Parts:
    return Parts(_mul((first, x), ("cosh", y)), _mul(number(sign), _mul((second, x), ("sinh", y))))


def apply(name: str, z: Parts, *others: Parts) -> Parts | None:
    """The operation called ``name``, on its principal branch. None if it has no complex form."""
    x, y = z
    match name, others:
        case "add", [w]:
            return Parts(_add(x, w.real), _add(y, w.imag))
        case "mul" | "div" | "pow", [w]:
            return {"mul": _product, "div": _quotient, "pow": _power}[name](z, w)
        case "select", [yes, no]:
            return Parts(
                *(ZERO if a == b == ZERO else ("select", x, a, b) for a, b in zip(yes, no))
            )
        case "conj" | "real" | "imag", []:
            return Parts(x, _minus(y)) if name == "conj" else Parts(x if name == "real" else y)
        case "abs", []:
            return Parts(("sqrt", _square(z)))
        case "exp" | "ln", []:
            return _exp(z) if name == "exp" else _ln(z)
        case "sqrt", [] if y == ZERO:
            return Parts(*(("sqrt", ("max", part, ZERO)) for part in (x, _minus(x))))
        case "sqrt", []:
            return _power(z, Parts(number(0.5)))
        case "sin", []:
            return _sine("sin", "cos", 1, x, y)
        case "cos", []:
            return _sine("cos", "sin", -1, x, y)
        case "sinh", []:
            return Parts(*_sine("sin", "cos", 1, y, x)[::-1])
        case "cosh", []:
            return _sine("cos", "sin", 1, y, x)
        case "tan" | "tanh", []:
            # The theorem of addition, in which nothing overflows.
            a, b = (name, x), ("tanh" if name == "tan" else "tan", y)
            return _quotient(Parts(a, b), Parts(ONE, _mul(_minus(a) if name == "tan" else a, b)))
    return None
