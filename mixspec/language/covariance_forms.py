"""A covariance structure as a product or sum of symbols, and the rules for combining them."""

from dataclasses import dataclass, field, replace

from mixspec.errors import Span, SpecError
from mixspec.language import formula
from mixspec.language.covariance_codes import CODE_FAMILIES
from mixspec.language.nodes import ExpressionNode, format_expression, format_name

# Each symbol fills one role. A form is `loadings * spread + size * profile * frame`, or `whole`.
SYMBOL_ROLES = {
    "Lambda": "loadings",
    "Phi": "spread",
    "omega": "size",
    "sigma2": "size",
    "volume": "size",
    "Delta": "profile",
    "nu": "profile",
    "shape": "profile",
    "I": "frame",
    "Omega": "frame",
    "orientation": "frame",
    "ar1": "frame",
    "equicorr": "frame",
    "fixed": "frame",
    "Sigma": "whole",
}
# These are always called, so a registered covariance class may still have the same stem.
CALL_SYMBOL_ROLES = {"ante": "whole", "random": "effects"}
_ROLE_ORDER = ("loadings", "spread", "whole", "size", "profile", "frame", "effects")
LOW_RANK_ROLES = ("loadings", "spread")
_CORR_CODE_LETTERS = {"g": "U", "common": "E", "fixed": "F"}


@dataclass(frozen=True)
class CovarianceSymbol:
    """One factor of a form.

    Attributes
    ----------
    stem : str
        `Lambda`, `omega`, `ar1` and so on; empty for a bare number.
    sharing : str
        `g`, `common`, or `fixed` if nothing is estimated.
    argument : ExpressionNode or None
        The value of a fixed symbol, the order of `ante`, or the terms of `random`.
    index_variable : ExpressionNode or None
        The variable in which `ar1` measures its lags, or by which `Delta` varies.
    is_independent : bool
        Whether random effects are uncorrelated.
    """

    stem: str
    sharing: str
    span: Span = field(compare=False)
    argument: ExpressionNode | None = None
    index_variable: ExpressionNode | None = None
    is_independent: bool = False

    @property
    def role(self) -> str:
        """The symbol's role in a form: a value of `SYMBOL_ROLES` or `CALL_SYMBOL_ROLES`."""
        if self.argument is not None and self.stem in CALL_SYMBOL_ROLES:
            return CALL_SYMBOL_ROLES[self.stem]
        return SYMBOL_ROLES.get(self.stem, "whole") if self.stem else "size"

    def __str__(self) -> str:
        if self.stem == "I":
            return "I"
        if self.argument is None and self.stem not in ("ar1", "equicorr"):
            index_text = "" if self.index_variable is None else f"({self.index_variable})"
            return f"{self.stem}_{self.sharing}{index_text}"
        if self.stem in CALL_SYMBOL_ROLES:
            option = ", independent = TRUE" if self.is_independent else ""
            return f"{self.stem}_{self.sharing}({self.argument}{option})"
        if self.argument is None:
            arguments = f"rho_{self.sharing}"
        else:
            arguments = format_expression(self.argument, use_square_brackets=True)
        if self.index_variable is not None:
            arguments += f", {format_name(self.index_variable.name)}"
        return f"{self.stem}({arguments})" if self.stem else arguments


@dataclass(frozen=True)
class CovarianceForm:
    """One covariance structure, as its `symbols` in canonical order.

    `added_forms` holds the other summands: random effects, and serial correlation beside a
    residual.
    """

    symbols: tuple[CovarianceSymbol, ...]
    span: Span = field(compare=False)
    added_forms: tuple[CovarianceForm, ...] = ()

    @property
    def all_symbols(self) -> list[CovarianceSymbol]:
        """The symbols of `added_forms`, followed by `symbols`."""
        return [symbol for form in (*self.added_forms, self) for symbol in form.symbols]

    @property
    def variable_names(self) -> list[str]:
        """The names that the form looks up."""
        nodes = [
            node
            for symbol in self.all_symbols
            for node in (symbol.argument, symbol.index_variable)
            if node is not None
        ]
        return [name for node in nodes for name in node.list_names()]

    def with_random_effects(self, random_effect_term: ExpressionNode) -> CovarianceForm:
        """Return the form with the effects of `(terms | id)`; `self` if it has them already."""
        terms = validate_random_effect_terms(random_effect_term.children[0])
        for symbol in self.all_symbols:
            if symbol.role != "effects" or symbol.argument is None:
                continue
            if _make_terms_key(symbol.argument) == _make_terms_key(terms):
                return self
        span = random_effect_term.span
        effects = CovarianceSymbol(
            "random",
            "common",
            span,
            argument=terms,
            is_independent=random_effect_term.value == "||",
        )
        summands = [
            *self.added_forms,
            CovarianceForm((effects,), span),
            replace(self, added_forms=()),
        ]
        return build_sum_form(summands, span)

    def get_symbol(self, role: str) -> CovarianceSymbol | None:
        """Return the symbol that fills `role`, if any."""
        return next((symbol for symbol in self.symbols if symbol.role == role), None)

    @property
    def has_factors(self) -> bool:
        """Whether the form needs `q`."""
        return self.get_symbol("loadings") is not None

    @property
    def has_residual(self) -> bool:
        """Whether the form has a residual variance, beside factors and random effects."""
        return any(symbol.role not in LOW_RANK_ROLES for symbol in self.symbols)

    @property
    def is_shared(self) -> bool:
        """Whether every component has the same covariance."""
        return all(symbol.sharing != "g" for symbol in self.all_symbols)

    @property
    def is_pooled_across_columns(self) -> bool:
        """Whether no estimated parameter belongs to a single column."""
        return all(
            symbol.sharing == "fixed" or symbol.index_variable
            for symbol in self.symbols
            if symbol.role in ("whole", "loadings", "profile")
        )

    def __str__(self) -> str:
        low_rank = [str(symbol) for symbol in self.symbols if symbol.role in LOW_RANK_ROLES]
        residual = [str(symbol) for symbol in self.symbols if symbol.role not in LOW_RANK_ROLES]
        products = [" * ".join(factors) for factors in (low_rank, residual) if factors]
        return " + ".join([*map(str, self.added_forms), *products]) or "none"


def validate_random_effect_terms(terms: ExpressionNode) -> ExpressionNode:
    """Return `terms`, the left side of `(terms | id)`, if it is a non-empty plain formula."""
    expanded = formula.expand_formula(terms)
    has_special_terms = expanded.offsets or expanded.where_blocks or expanded.impulses
    if (
        has_special_terms
        or expanded.intercept == "shared"
        or any(term.is_shared for term in expanded.terms)
    ):
        raise terms.make_error("random effects are plain terms, as in `1 + time`")
    if expanded.intercept == "removed" and not expanded.terms:
        raise terms.make_error("this leaves no random effect; write `1` for an intercept")
    return terms


def _make_terms_key(terms: ExpressionNode) -> tuple[bool, set]:
    """Return a key that is equal for formulas with the same intercept and terms."""
    expanded = formula.expand_formula(terms)
    return expanded.intercept == "removed", {term.key for term in expanded.terms}


def build_sum_form(summands: list[CovarianceForm], span: Span) -> CovarianceForm:
    """Validate and order a sum of random effects, serial correlation and a residual."""
    effect_forms = sorted((form for form in summands if form.get_symbol("effects")), key=str)
    for form in effect_forms:
        _check_random_effect_scale(form)
    serial_forms = []
    residual_forms = []
    for form in summands:
        if not form.symbols or form.get_symbol("effects"):
            continue
        _check_within_subject_summand(form, span)
        frame = form.get_symbol("frame")
        if frame is not None and frame.stem == "ar1":
            serial_forms.append(form)
        else:
            residual_forms.append(form)
    if len(serial_forms) > 1 or len(residual_forms) > 1:
        raise SpecError("a sum takes one residual variance and one `ar1`; remove the other", span)
    within_subject_forms = serial_forms + residual_forms or [CovarianceForm((), span)]
    *added_forms, last_form = effect_forms + within_subject_forms
    return CovarianceForm(last_form.symbols, span, tuple(added_forms))


def _check_random_effect_scale(form: CovarianceForm) -> None:
    """Reject a product with random effects other than `volume_g * random_common(...)`."""
    sharing = tuple(symbol.sharing for symbol in form.symbols)
    if len(sharing) > 1 and (form.get_symbol("size") is None or sharing != ("g", "common")):
        advice = "to make them proportional, write `volume_g * random_common(...)`"
        raise SpecError(f"random effects have their own size; {advice}", form.symbols[0].span)


def _check_within_subject_summand(form: CovarianceForm, span: Span) -> None:
    """Reject a summand that is neither an estimated diagonal nor a scaled `ar1`."""
    frame = form.get_symbol("frame")
    profile = form.get_symbol("profile")
    frame_stem = frame.stem if frame else "I"
    is_profile_valid = profile is None or (frame_stem == "I" and profile.sharing != "fixed")
    is_dense = form.get_symbol("whole") or form.has_factors or frame_stem not in ("I", "ar1")
    if is_dense or not is_profile_valid:
        raise SpecError(
            f"`{form}` cannot be added to random effects or serial correlation, as it models "
            "the same correlations or fixes their scale. Write it alone, or use a residual "
            "such as `omega_g * I`, `Psi_g` or `sigma2_g * ar1(rho_g, time)`",
            span,
        )


def assemble_form(symbols: list[CovarianceSymbol], span: Span) -> CovarianceForm:
    """Validate `symbols`, whose wildcards are resolved, and return their canonical form."""
    symbols_by_role = {symbol.role: symbol for symbol in symbols}
    _check_symbol_combination(symbols_by_role)
    size = symbols_by_role.get("size")
    profile = symbols_by_role.get("profile")
    frame = symbols_by_role.get("frame")
    has_residual = any(symbol is not None for symbol in (size, profile, frame))
    is_diagonal = (
        "whole" not in symbols_by_role
        and "effects" not in symbols_by_role
        and (frame is None or frame.stem == "I")
    )
    if has_residual and is_diagonal:
        # `I` is redundant beside a profile, except that it shows that `nu` has no correlation.
        if profile is not None:
            needs_identity = profile.stem == "nu"
        else:
            needs_identity = size is None or size.stem != "volume"
        if needs_identity:
            symbols_by_role["frame"] = CovarianceSymbol("I", "fixed", span)
        else:
            symbols_by_role.pop("frame", None)
    ordered_symbols = tuple(
        symbols_by_role[role] for role in _ROLE_ORDER if role in symbols_by_role
    )
    return CovarianceForm(ordered_symbols, span)


def _check_symbol_combination(symbols_by_role: dict[str, CovarianceSymbol]) -> None:
    """Reject symbols that are unidentified or unsupported together."""
    size = symbols_by_role.get("size")
    profile = symbols_by_role.get("profile")
    frame = symbols_by_role.get("frame")
    factor_covariance = symbols_by_role.get("spread")
    if factor_covariance is not None and (
        symbols_by_role["loadings"].sharing != "common" or factor_covariance.sharing != "g"
    ):
        advice = "write `Lambda_common * Phi_g`, or drop Phi: the loadings absorb any other"
        raise SpecError(
            f"`{factor_covariance}` does not fit here; {advice}", factor_covariance.span
        )
    if frame is not None and frame.stem != "I":
        expected_stem = "shape" if frame.stem == "orientation" else "nu"
        if profile is None and expected_stem == "shape":
            advice = "write `volume_g * shape_g * orientation_g`, or drop the orientation"
            raise SpecError(f"an orientation needs a shape; {advice}", frame.span)
        if profile is not None and profile.stem != expected_stem:
            advice = f"write `{expected_stem}_g` in its place"
            raise SpecError(f"`{profile}` does not go with `{frame}`; {advice}", profile.span)
    sharing = tuple(symbol.sharing if symbol else "fixed" for symbol in (size, profile, frame))
    if frame is not None and frame.stem == "Omega":
        code = "".join(_CORR_CODE_LETTERS[suffix] for suffix in sharing)
        if code not in CODE_FAMILIES["corr"]:
            raise SpecError(
                "a free Omega needs sigma2 and nu, each at least as free as the next: "
                "write corr(UUU), corr(UUE), corr(UEE) or corr(EEE)",
                frame.span,
            )
    if profile is None:
        return
    if str(profile) == "nu_g" and sharing[0] != "g":
        raise SpecError("`nu_g` needs `sigma2_g`; write that, or `nu_common`", profile.span)
    if profile.index_variable is not None and "loadings" in symbols_by_role:
        raise SpecError(
            "after loadings each column has its own variance; write `Psi_g`", profile.span
        )
