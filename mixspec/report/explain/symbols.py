"""What each symbol of a covariance means, and how many parameters it holds."""

from collections.abc import Callable
from typing import NamedTuple

from mixspec.language import registry
from mixspec.language.covariance_forms import CovarianceForm, CovarianceSymbol


class SymbolDescription(NamedTuple):
    """A symbol's notation and meaning, and the parameter count of one copy of it.

    `count_function` takes the length that the symbol indexes (the number of columns, random
    effects or factor levels) and q. It is None if the count is always 1.
    """

    letter: str
    latex: str
    description: str
    count_formula: str = "1"
    count_function: Callable[[int, int], int] | None = None


def _describe_normalized_diagonal(
    letter: str, latex: str, description: str, length_symbol: str = "p"
) -> SymbolDescription:
    return SymbolDescription(letter, latex, description, f"{length_symbol} − 1", lambda p, q: p - 1)


def _describe_pairwise_matrix(letter: str, latex: str, description: str) -> SymbolDescription:
    return SymbolDescription(
        letter, latex, description, "p(p − 1)/2", lambda p, q: p * (p - 1) // 2
    )


def _describe_symmetric_matrix(
    letter: str, latex: str, description: str, length_symbol: str
) -> SymbolDescription:
    return SymbolDescription(
        letter,
        latex,
        description,
        f"{length_symbol}({length_symbol} + 1)/2",
        lambda p, q: p * (p + 1) // 2,
    )


_LOADINGS_TEXT = "loadings of the columns on q factors"
_DESCRIPTIONS_BY_STEM = {
    "Sigma": _describe_symmetric_matrix("Σ", r"\Sigma", "a whole covariance matrix", "p"),
    "Lambda": SymbolDescription(
        "Λ", r"\Lambda", _LOADINGS_TEXT, "pq − q(q − 1)/2", lambda p, q: p * q - q * (q - 1) // 2
    ),
    "Phi": SymbolDescription(
        "Φ", r"\Phi", "covariance of the factors", "q(q + 1)/2", lambda p, q: q * (q + 1) // 2
    ),
    "omega": SymbolDescription("ω", r"\omega", "overall size of the variances"),
    "sigma2": SymbolDescription("σ²", r"\sigma^2", "mean variance"),
    "volume": SymbolDescription("λ", r"\lambda", "volume of the ellipsoid"),
    "Delta": _describe_normalized_diagonal("Δ", r"\Delta", "relative variances of the columns"),
    "nu": _describe_normalized_diagonal("ν", r"\nu", "relative spreads of the columns"),
    "shape": _describe_normalized_diagonal("A", "A", "relative lengths of the axes"),
    "Omega": _describe_pairwise_matrix("Ω", r"\Omega", "correlations between columns"),
    "orientation": _describe_pairwise_matrix("D", "D", "directions of the axes"),
    "ar1": SymbolDescription("Ω", r"\Omega", "correlation that fades as ρ^lag"),
    "equicorr": SymbolDescription("Ω", r"\Omega", "one correlation for all pairs"),
    "fixed": SymbolDescription("Ω", r"\Omega", "given correlations"),
    "I": SymbolDescription("I", "I", "no further correlation"),
    "": SymbolDescription("c", "c", "given variance"),
}
# With a shared Λ and Φ_g, the count of Φ already includes the scale and the rotation.
_COMMON_FACTOR_LOADINGS = SymbolDescription(
    "Λ", r"\Lambda", _LOADINGS_TEXT, "pq − q²", lambda p, q: p * q - q * q
)
_LEVEL_VARIANCES = _describe_normalized_diagonal(
    "Δ", r"\Delta", "relative variances of the L levels", "L"
)
_EFFECTS_BY_INDEPENDENCE = {
    False: _describe_symmetric_matrix("D", "D", "covariance of the r random effects", "r"),
    True: SymbolDescription("D", "D", "variances of the r random effects", "r", lambda r, q: r),
}


def _describe_antedependence(order: int) -> SymbolDescription:
    count_formula = f"{order + 1}p − {order * (order + 1) // 2}"
    description = "variances, and slopes on earlier columns"
    return SymbolDescription(
        "Σ",
        r"\Sigma",
        description,
        count_formula,
        lambda p, q: sum(1 + min(j, order) for j in range(p)),
    )


def describe_symbol(symbol: CovarianceSymbol, term: CovarianceForm) -> SymbolDescription:
    """Return what a symbol means in one term of a covariance."""
    if symbol.role == "effects":
        return _EFFECTS_BY_INDEPENDENCE[symbol.is_independent]
    if symbol.role == "size" and term.get_symbol("effects"):
        return _DESCRIPTIONS_BY_STEM[symbol.stem]._replace(
            description="size of D, against component 1"
        )
    if symbol.role == "whole" and symbol.argument is not None:
        return _describe_antedependence(int(symbol.argument.value))
    if symbol.role == "profile" and symbol.index_variable is not None:
        return _LEVEL_VARIANCES
    if symbol.role == "loadings" and term.get_symbol("spread"):
        return _COMMON_FACTOR_LOADINGS
    if symbol.stem in _DESCRIPTIONS_BY_STEM:
        return _DESCRIPTIONS_BY_STEM[symbol.stem]
    constraint = registry.structures[symbol.stem]()
    description = f"a matrix under the constraint {symbol.stem}"
    return SymbolDescription(
        "Σ", r"\Sigma", description, "its own count", lambda p, q: constraint.n_params(p)
    )
